//! Clients that stall, and too many of them.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::support::*;

async fn send(server: &Api, request: &str) -> TcpStream {
    let mut connection = TcpStream::connect(server.url.trim_start_matches("http://"))
        .await
        .unwrap();
    connection.write_all(request.as_bytes()).await.unwrap();
    connection
}

/// All that the server sends before it closes the connection.
async fn read_until_closed(connection: TcpStream) -> String {
    let mut answer = Vec::new();
    let is_closed = async || loop {
        match connection.try_read_buf(&mut answer) {
            Ok(0) => return true,
            Ok(_) => {}
            Err(error) => return error.kind() != std::io::ErrorKind::WouldBlock,
        }
    };
    eventually("the server closes the connection", is_closed).await;
    String::from_utf8(answer).unwrap()
}

#[tokio::test]
async fn a_connection_whose_answer_came_before_its_chunked_body_ended_is_closed() {
    let database = Database::sqlite();
    let server = Process::on(&database).await;
    for (start, status) in [
        ("POST /v1/keysets", "401"),
        ("POST /nothing", "404"),
        ("GET /.well-known/jwks.json", "200"),
        ("HEAD /healthz", "200"),
        ("GET /console", "308"),
    ] {
        let request =
            format!("{start} HTTP/1.1\r\nhost: x\r\ntransfer-encoding: chunked\r\n\r\n5\r\nab");
        let answer = read_until_closed(send(&server, &request).await).await;
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status}")),
            "{answer}"
        );
    }
}

#[tokio::test]
#[ignore = "slow"]
async fn a_client_that_stalls_is_dropped_and_an_idle_one_is_not() {
    let database = Database::sqlite();
    let server = Process::on(&database).await;
    let ask = "GET /healthz HTTP/1.1\r\nhost: x\r\n\r\n";
    let mut idle = send(&server, ask).await;
    assert!(idle.read(&mut [0; 1000]).await.unwrap() > 0);

    let post = format!("POST /v1/keysets HTTP/1.1\r\nhost: x\r\napi-key: {MASTER_KEY}\r\n");
    let mut stalled = Vec::new();
    for request in [
        String::new(),
        format!("{ask}GET /heal"),
        format!("{post}content-length: 9\r\n\r\n{{"),
        format!("{post}transfer-encoding: chunked\r\n\r\n5\r\nab"),
    ] {
        stalled.push(send(&server, &request).await);
    }

    // This one asks for more than the sockets hold, and reads nothing.
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut deaf = socket
        .connect(server.url.trim_start_matches("http://").parse().unwrap())
        .await
        .unwrap();
    let requests = "GET /openapi.json HTTP/1.1\r\nhost: x\r\n\r\n".repeat(200);
    deaf.write_all(requests.as_bytes()).await.unwrap();
    let peer = format!(":{:04X} ", deaf.local_addr().unwrap().port());
    let server_has_its_socket = || {
        let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
        sockets
            .lines()
            .any(|line| format!("{} ", line.split_whitespace().nth(2).unwrap()).ends_with(&peer))
    };
    assert!(server_has_its_socket());

    for connection in stalled {
        read_until_closed(connection).await;
    }
    eventually("the deaf client is dropped", async || {
        !server_has_its_socket()
    })
    .await;
    idle.write_all(ask.as_bytes()).await.unwrap();
    assert!(idle.read(&mut [0; 1000]).await.unwrap() > 0);
}

#[tokio::test]
async fn running_out_of_file_descriptors_is_logged_and_passes() {
    let database = Database::sqlite();
    let server = Process::on(&database).await;
    server.get("/healthz").await.ok();
    server.limit_open_files(100);
    let mut crowd = Vec::new();
    for _ in 0..120 {
        crowd.push(send(&server, "").await);
    }
    assert_eq!(
        server.wait_for_log("Too many open files").await["level"],
        "ERROR"
    );
    drop(crowd);
    server.jwks("default").await;
}
