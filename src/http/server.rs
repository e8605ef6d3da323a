//! Listening and stopping.

use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use actix_web::HttpServer;
use actix_web::dev::{ServiceRequest, ServiceResponse, fn_service};

use super::app::App;
use super::dispatch::Dispatcher;
use super::metrics::Metrics;
use super::observe::Observer;
use super::router::Router;
use super::{TlsFiles, endpoints, openapi};
use crate::service::Service;

/// Longer than the idle limit of common load balancers, so that they close first and lose no
/// request.
const KEEP_ALIVE: Duration = Duration::from_secs(75);
const SECONDS_TO_FINISH: u64 = 10;
/// How long a client may go without reading its answer. actix has no such limit, so TCP keeps it.
#[cfg(target_os = "linux")]
const UNREAD_ANSWER_MILLIS: u32 = 30_000;

/// How to serve.
#[derive(Default)]
pub struct Options {
    pub tls: Option<Arc<TlsFiles>>,
    /// One for each core if unset.
    pub workers: Option<usize>,
}

/// An HTTP server that is bound, and not yet running.
pub struct Server {
    service: Arc<Service>,
    http: actix_web::dev::Server,
}

impl Server {
    /// Once `stop` ends, the server takes no new connections and finishes the requests it has.
    pub fn new(
        service: Arc<Service>,
        listener: TcpListener,
        options: Options,
        stop: impl Future<Output = ()> + Send + 'static,
    ) -> io::Result<Self> {
        // Each connection inherits this from the listener.
        #[cfg(target_os = "linux")]
        rustix::net::sockopt::set_tcp_user_timeout(&listener, UNREAD_ANSWER_MILLIS)?;

        let app = App {
            service: service.clone(),
            metrics: Metrics::new(),
            background: tokio::runtime::Handle::current(),
            openapi: LazyLock::new(openapi::write),
        };
        let shared = Arc::new(Dispatcher {
            app: Arc::new(app),
            router: Router::new(endpoints::all()),
            observer: Observer::new(),
        });
        let mut http = HttpServer::new(move || {
            // Counted per thread, so that requests on different cores share no counter.
            let dispatcher = Rc::new(shared.clone());
            actix_web::App::new().default_service(fn_service(move |request: ServiceRequest| {
                let dispatcher = dispatcher.clone();
                async move {
                    let (request, payload) = request.into_parts();
                    let response = dispatcher.handle(&request, payload).await;
                    Ok::<_, actix_web::Error>(ServiceResponse::new(request, response))
                }
            }))
        })
        .tcp_nodelay(true)
        .keep_alive(KEEP_ALIVE)
        .shutdown_signal(stop)
        .shutdown_timeout(SECONDS_TO_FINISH);
        if let Some(workers) = options.workers {
            http = http.workers(workers);
        }
        let http = match options.tls {
            Some(tls) => {
                let config = tls.server_config().map_err(io::Error::other)?;
                http.listen_rustls_0_23(listener, config)?
            }
            None => http.listen(listener)?,
        };
        Ok(Self {
            service,
            http: http.run(),
        })
    }

    /// Serves, with the service's background work beside it, until it is stopped.
    pub async fn run(self) -> io::Result<()> {
        let Self { service, http } = self;
        service.prepare_to_serve().await;
        let stopped = tokio::select! {
            stopped = http => stopped,
            never = service.run_background() => match never {},
        };
        service.close().await;
        stopped
    }
}
