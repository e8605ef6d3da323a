//! Listening and stopping.

use std::future::ready;
use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use actix_http::{HttpService, Protocol};
use actix_server::GracefulShutdownSignal;
use actix_service::{IntoServiceFactory, ServiceFactory, ServiceFactoryExt, map_config};
use actix_tls::accept::rustls_0_23::{Acceptor, TlsStream};
use actix_web::dev::{AppConfig, ServiceRequest, ServiceResponse, fn_service};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::app::App;
use super::dispatch::Dispatcher;
use super::metrics::Metrics;
use super::observe::Observer;
use super::paced::Paced;
use super::router::Router;
use super::{TlsFiles, endpoints, openapi};
use crate::service::Service;

/// Longer than the idle limit of common load balancers, so that they close first and lose no
/// request.
const KEEP_ALIVE: Duration = Duration::from_secs(75);
const TIME_FOR_THE_HEAD: Duration = Duration::from_secs(5);
const TIME_TO_DISCONNECT: Duration = Duration::from_secs(1);
const SECONDS_TO_FINISH: u64 = 10;
/// How long a client may go without reading its response. actix has no such limit, so TCP keeps it.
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
        let mut http = actix_server::Server::build()
            .shutdown_signal(stop)
            .shutdown_timeout(SECONDS_TO_FINISH);
        if let Some(workers) = options.workers {
            http = http.workers(workers);
        }
        let stopping = http.graceful_shutdown_signal();
        let http = match options.tls {
            Some(tls) => {
                let mut config = tls.server_config().map_err(io::Error::other)?;
                config.alpn_protocols = vec![b"http/1.1".to_vec()];
                http.listen("https", listener, move || {
                    let serve = serve(&shared, &stopping, |it: &TlsStream<TcpStream>| {
                        it.get_ref().0
                    });
                    Acceptor::new(config.clone()).map_err(drop).and_then(serve)
                })?
            }
            None => http.listen("http", listener, move || serve(&shared, &stopping, |it| it))?,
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

/// What one worker does with its connections. `HttpServer` would do the same, but has no place for
/// `Paced`.
fn serve<T: AsyncRead + AsyncWrite + Unpin + 'static>(
    dispatcher: &Arc<Dispatcher>,
    stopping: &GracefulShutdownSignal,
    socket_of: fn(&T) -> &TcpStream,
) -> impl ServiceFactory<T, Config = (), Response = (), Error = (), InitError = ()> + use<T> {
    // Counted per thread, so that requests on different cores share no counter.
    let dispatcher = Rc::new(dispatcher.clone());
    let app = actix_web::App::new().default_service(fn_service(move |request: ServiceRequest| {
        let dispatcher = dispatcher.clone();
        async move {
            let (request, payload) = request.into_parts();
            let response = dispatcher.handle(&request, payload).await;
            Ok::<_, actix_web::Error>(ServiceResponse::new(request, response))
        }
    }));
    let app = app.into_factory().map_err(|error| error.error_response());
    let stopping = stopping.clone();
    let http = HttpService::build()
        .graceful_shutdown_signal(move || {
            let stopping = stopping.clone();
            async move { stopping.notified().await }
        })
        .keep_alive(KEEP_ALIVE)
        .client_request_timeout(TIME_FOR_THE_HEAD)
        .client_disconnect_timeout(TIME_TO_DISCONNECT)
        .finish(map_config(app, |()| AppConfig::default()));
    let prepare = fn_service(move |connection: T| {
        let socket = socket_of(&connection);
        socket.set_nodelay(true).ok();
        let peer = socket.peer_addr().ok();
        ready(Ok((Paced::new(connection), Protocol::Http1, peer)))
    });
    prepare.and_then(http).map_err(drop)
}
