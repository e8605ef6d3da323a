//! The log goes to standard error: JSON lines, or plain text on a terminal.

use std::io::{IsTerminal, stderr};

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

/// Call it once.
pub fn start(level: Level, output: impl for<'a> MakeWriter<'a> + Send + Sync + 'static) {
    // Libraries are left out at every level: nobody has promised that they never log a header or a
    // URL.
    // The exception accepts connections, sees no request, and says when file descriptors run out.
    let targets = Targets::new()
        .with_target(env!("CARGO_CRATE_NAME"), level)
        .with_target("actix_server::accept", Level::ERROR);
    let registry = tracing_subscriber::registry().with(targets);
    // A log that cannot be written, as on a full disk, must not stop the service.
    let format = tracing_subscriber::fmt::layer()
        .with_writer(output)
        .with_target(false)
        .log_internal_errors(false);
    if stderr().is_terminal() {
        registry.with(format).init();
    } else {
        registry
            .with(format.json().flatten_event(true).with_span_list(false))
            .init();
    }
}
