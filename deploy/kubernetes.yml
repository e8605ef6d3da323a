# The service on a PostgreSQL database of yours: two replicas for calls, and two for the JWKS. Set the
# image and the public URL in both Deployments, and create the secret first: see docs/operations/deploying.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: policy-keys
spec:
  replicas: 2
  selector:
    matchLabels: {app: policy-keys}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app: policy-keys}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: policy-keys}
      containers:
        - name: policy-keys
          image: registry.example.com/policy-keys:0.3.0
          env:
            - {name: POLICY_KEYS_PUBLIC_URL, value: "https://keys.example.com"}
            - {name: POLICY_KEYS_HARDENED, value: "true"}
            - {name: POLICY_KEYS_DATABASE_URL_FILE, value: /secrets/database-url}
            - {name: POLICY_KEYS_SEALING_KEY_FILE, value: /secrets/sealing-key}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 120
          # A replica cannot start without its database, so losing that must not restart it.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
          lifecycle:
            # Gives proxies time to stop sending requests here.
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 250m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: policy-keys, defaultMode: 288} # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: policy-keys
spec:
  selector: {app: policy-keys}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: policy-keys
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: policy-keys}
---
# For /oidc/ and /.well-known/. A replica that has lost its database stops signing, but still serves
# the JWKS, and logins depend on that. A pod has only one readiness, so the JWKS gets pods of its own.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: policy-keys-jwks
spec:
  replicas: 2
  selector:
    matchLabels: {app: policy-keys-jwks}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app: policy-keys-jwks}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: policy-keys-jwks}
      containers:
        - name: policy-keys
          image: registry.example.com/policy-keys:0.3.0
          env:
            - {name: POLICY_KEYS_PUBLIC_URL, value: "https://keys.example.com"}
            - {name: POLICY_KEYS_HARDENED, value: "true"}
            - {name: POLICY_KEYS_DATABASE_URL_FILE, value: /secrets/database-url}
            - {name: POLICY_KEYS_SEALING_KEY_FILE, value: /secrets/sealing-key}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 120
          # A replica cannot start without its database, so losing that must not restart it.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
          # The one difference from the pods above.
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
          lifecycle:
            # Gives proxies time to stop sending requests here.
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 250m, memory: 64Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: policy-keys, defaultMode: 288} # 0440
---
apiVersion: v1
kind: Service
metadata:
  name: policy-keys-jwks
spec:
  selector: {app: policy-keys-jwks}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: policy-keys-jwks
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: policy-keys-jwks}
