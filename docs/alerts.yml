# Prometheus alert rules. They expect the scrape job to be named policy-keys.
groups:
  - name: policy-keys
    rules:
      # While nothing can be scraped, the rules further down have no data, and their alerts clear.
      - alert: PolicyKeysDown
        expr: max(up{job="policy-keys"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No replica can be scraped, so logins may be failing."
          runbook: docs/operations/runbook.md#down

      - alert: PolicyKeysReplicaDown
        expr: up{job="policy-keys"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is down, or refuses the metrics key."
          runbook: docs/operations/runbook.md#replicadown

      - alert: PolicyKeysAbsent
        expr: absent(up{job="policy-keys"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus knows of no replica, so no other alert can fire."
          runbook: docs/operations/runbook.md#absent

      - alert: PolicyKeysNoActiveKey
        expr: min by (keyset) (policy_keys_seconds_until_no_active_key) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The keyset {{ $labels.keyset }} has no active key and cannot sign."
          runbook: docs/operations/runbook.md#noactivekey

      - alert: PolicyKeysGapAhead
        expr: min by (keyset) (policy_keys_seconds_until_no_active_key) > 0 < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The keyset {{ $labels.keyset }} runs out of keys in {{ $value | humanizeDuration }}."
          runbook: docs/operations/runbook.md#gapahead

      - alert: PolicyKeysStale
        expr: policy_keys_staleness_seconds > 60
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has lost its database, and stops signing at --max-staleness."
          runbook: docs/operations/runbook.md#stale

      - alert: PolicyKeysHistoryReplaced
        expr: increase(policy_keys_history_replaced_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "The database lost commits that {{ $labels.instance }} had seen. Its log names what differs. Check every recent revocation, and repeat what is missing."
          runbook: docs/operations/runbook.md#historyreplaced

      - alert: PolicyKeysClockSkew
        expr: abs(policy_keys_clock_skew_seconds) > 30
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clock of {{ $labels.instance }} is {{ $value }} s from the database's. Past 60 s it stops rotating."
          runbook: docs/operations/runbook.md#clockskew

      - alert: PolicyKeysDamagedRecord
        expr: policy_keys_damaged_records > 0
        labels: { severity: critical }
        annotations:
          summary: "A stored record does not open. The log of {{ $labels.instance }} names it."
          runbook: docs/operations/runbook.md#damagedrecord

      - alert: PolicyKeysNewerRecord
        expr: policy_keys_newer_records > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use a record that a newer release wrote. Upgrade it."
          runbook: docs/operations/runbook.md#newerrecord

      - alert: PolicyKeysRotationOverdue
        expr: policy_keys_overdue_rotations > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Rotation cannot write its next key."
          runbook: docs/operations/runbook.md#rotationoverdue

      - alert: PolicyKeysSigningFails
        expr: policy_keys_signing_fails == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot sign for the keyset {{ $labels.keyset }}. Its status says why."
          runbook: docs/operations/runbook.md#signingfails

      - alert: PolicyKeysProviderDown
        expr: policy_keys_provider_reachable == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot use the provider {{ $labels.provider }}, so its keys do not sign."
          runbook: docs/operations/runbook.md#providerdown

      - alert: PolicyKeysProviderFailing
        expr: sum by (provider, operation) (rate(policy_keys_provider_failures_total{operation!="ping"}[5m])) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The provider {{ $labels.provider }} fails to {{ $labels.operation }}. The log says why."
          runbook: docs/operations/runbook.md#providerfailing

      - alert: PolicyKeysFailing
        expr: sum(rate(policy_keys_requests_total{status=~"5..|429"}[5m])) > 0.1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Requests are failing, or are refused as too many."
          runbook: docs/operations/runbook.md#failing

      - alert: PolicyKeysRefusals
        expr: sum(rate(policy_keys_refusals_total[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "A client has a wrong credential, or someone is guessing."
          runbook: docs/operations/runbook.md#refusals

      - alert: PolicyKeysIssuerFailing
        expr: policy_keys_issuer_reachable == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot fetch the keys of {{ $labels.issuer }}, so its workloads may be refused."
          runbook: docs/operations/runbook.md#issuerfailing

      - alert: PolicyKeysAccessKeyExpires
        expr: min by (access_key) (policy_keys_seconds_until_access_key_expires) < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The access key {{ $labels.access_key }} has {{ $value | humanizeDuration }} left."
          runbook: docs/operations/runbook.md#accesskeyexpires

      - alert: PolicyKeysCertificateExpires
        expr: min by (keyset) (policy_keys_seconds_until_certificate_expires) < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: "A certificate of the keyset {{ $labels.keyset }} has {{ $value | humanizeDuration }} left."
          runbook: docs/operations/runbook.md#certificateexpires

      - alert: PolicyKeysLogLinesDropped
        expr: increase(policy_keys_log_lines_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops log lines, because nothing reads its standard error fast enough."
          runbook: docs/operations/runbook.md#loglinesdropped
