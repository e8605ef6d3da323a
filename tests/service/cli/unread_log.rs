//! A server whose standard error is a pipe that nobody reads.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// Killed on drop, since a failed test may leave it blocked.
struct Child(std::process::Child);

impl Drop for Child {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

#[tokio::test]
async fn it_serves_follows_revocations_counts_dropped_lines_and_stops() {
    let database = Database::new().await;
    let address = format!("127.0.0.1:{}", reserve_port());
    let mut serve = command(&database);
    serve
        .args(["--listen", &address])
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let mut child = Child(serve.spawn().unwrap());
    let server = Api::new(&format!("http://{address}"));
    let is_up = async || {
        Answer::try_of(server.request("GET", "/healthz"))
            .await
            .is_ok()
    };
    eventually("it listens", is_up).await;

    // Each management call is logged.
    eventually("lines are dropped", async || {
        let call = || server.get("default");
        for _ in 0..20 {
            futures_util::future::join_all((0..20).map(|_| call())).await;
        }
        server.metric("log_lines_dropped_total").await > Some(0.0)
    })
    .await;

    let other = Process::on(&database).await;
    let kid = other.active_kid("default").await;
    other
        .post("default/rotate", json!({ "revoke": true }))
        .await
        .ok();
    eventually("the revocation arrives", async || {
        !server.jwks("default").await["keys"]
            .each("kid")
            .contains(&kid.as_str())
    })
    .await;

    kill_process(Pid::from_child(&child.0), Signal::TERM).unwrap();
    eventually("it exits", async || child.0.try_wait().unwrap().is_some()).await;
    assert!(child.0.wait().unwrap().success());
}
