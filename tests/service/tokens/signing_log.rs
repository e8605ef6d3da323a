//! The signing log, and `addJti`.

use std::collections::HashSet;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Mutex;

use futures_util::future::join_all;
use rustix::fs::{CWD, FileType, Mode, OFlags, mknodat};
use rustix::process::Signal;

use crate::support::*;

async fn logging_to(database: &Database, log: &Path) -> Process {
    let server = Process::start(command(database).env("POLICY_KEYS_SIGNING_LOG", log)).await;
    if server.get("k").await.status == 404 {
        server.create("k", json!({})).await;
        server.generate("k", json!({ "kid": "a" })).await;
    }
    server
}

fn digest(token: &str) -> String {
    let (signed_part, _) = token.rsplit_once('.').unwrap();
    base64url(ring::digest::digest(
        &ring::digest::SHA256,
        signed_part.as_bytes(),
    ))
}

/// The lines that are whole.
fn lines(log: &Path) -> Vec<Value> {
    let text = fs::read_to_string(log).unwrap();
    text.lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect()
}

#[tokio::test]
async fn each_token_has_its_line_before_its_caller_has_it() {
    let database = Database::new().await;
    let log = database.path("signed.log");
    let server = logging_to(&database, &log).await;
    assert_eq!(
        fs::metadata(&log).unwrap().permissions().mode() & 0o777,
        0o600
    );
    let caller = server.with_key(&server.access_key("keyset=k").await);
    let body = "{\"claims\": {\"sub\": \"a\\n\u{2028}\", \"aud\": [\n\"x\",\r\n\"y\"], \"jti\": 7, \"pin\": 1}}";
    let answer = caller.post_raw("K/sign", body).await;
    let token = answer.json["token"].text();
    let expected = json!({
        "at": token_part(token, 1)["iat"],
        "actor": "keyset:k/default",
        "keyset": "k",
        "kid": "a",
        "requestId": answer.header("request-id"),
        "digest": digest(token),
        "sub": "a\n\u{2028}",
        "aud": ["x", "y"],
        "jti": 7,
        "exp": answer.json["exp"],
    });
    assert_eq!(lines(&log), [expected]);
    assert!(fs::read(&log).unwrap().is_ascii());

    let items = json!([
        { "claims": { "sub": format!("a{}", "é".repeat(600)), "aud": vec!["abc"; 300] } },
        { "payload": base64url("\u{feff}{\"sub\": \"x\", \"sub\": \"y\"}") },
        { "payload": base64url([0xff, 0]) },
    ]);
    let batch = caller
        .post("k/signBatch", json!({ "items": items }))
        .await
        .ok();
    caller
        .post("k/signBatch", json!({ "items": [{ "claims": {} }, {}] }))
        .await
        .expect(400);
    let logged = lines(&log).split_off(1);
    let digests: Vec<_> = batch["value"]
        .each("token")
        .into_iter()
        .map(digest)
        .collect();
    assert_eq!(json!(logged).each("digest"), digests);
    assert_eq!(logged[0]["sub"], format!("a{}", "é".repeat(511)));
    assert_eq!(logged[0]["aud"].text().len(), 1024);
    assert_eq!(
        (&logged[1]["sub"], logged[2].get("sub")),
        (&json!("y"), None)
    );
}

#[tokio::test]
async fn it_is_appended_to_after_a_cut_line_reopened_on_sighup_and_needed_for_a_start() {
    let database = Database::new().await;
    let (log, rotated) = (database.path("signed.log"), database.path("signed.log.1"));
    run(command(&database).args(["--signing-log", "no/such/dir"])).fails("--signing-log");
    assert!(!database.data_dir().exists());

    fs::write(&log, "{\"digest\":\"earlier\"}\n{\"at\":17").unwrap();
    let server = logging_to(&database, &log).await;
    let first = server.sign("k").await;
    fs::rename(&log, &rotated).unwrap();
    server.signal(Signal::HUP);
    server.wait_for_log("reopened the signing log").await;
    let second = server.sign("k").await;
    assert_eq!(
        json!(lines(&rotated)).each("digest"),
        ["earlier", &digest(&first)]
    );
    assert_eq!(json!(lines(&log)).each("digest"), [digest(&second)]);
}

#[tokio::test]
async fn a_dash_is_standard_output() {
    let database = Database::new().await;
    let server = logging_to(&database, Path::new("-")).await;
    let token = server.sign("default").await;
    assert_eq!(
        server.wait_for_log(&digest(&token)).await["keyset"],
        "default"
    );
}

#[tokio::test]
async fn after_kill_9_under_load_every_token_that_was_received_has_its_line() {
    let database = Database::new().await;
    let log = database.path("signed.log");
    let received = Mutex::new(Vec::new());
    for round in 1..=3 {
        let server = logging_to(&database, &log).await;
        let keep_signing = async |caller: usize| {
            let path = ["k/signBatch", "default/signBatch"][caller % 2];
            for number in 0..10_000 {
                let item = |index| json!({ "claims": { "jti": [round, caller, number, index] } });
                let items: Vec<_> = (0..=caller % 3).map(item).collect();
                let request = server
                    .request("POST", path)
                    .json(&json!({ "items": items }));
                let Ok(answer) = Answer::try_of(request).await else {
                    return;
                };
                let tokens = answer.ok();
                let mut received = received.lock().unwrap();
                received.extend(tokens["value"].each("token").into_iter().map(digest));
                if received.len() >= 300 * round {
                    server.signal(Signal::KILL);
                }
            }
        };
        join_all((0..16).map(keep_signing)).await;
    }
    let lines = json!(lines(&log));
    let logged: HashSet<_> = lines.each("digest").into_iter().collect();
    let received = received.into_inner().unwrap();
    assert!(received.len() >= 900);
    assert!(
        received
            .iter()
            .all(|digest| logged.contains(digest.as_str()))
    );
}

#[tokio::test]
async fn while_the_log_is_stuck_nothing_is_signed_and_nothing_else_waits() {
    let database = Database::new().await;
    let pipe = database.path("pipe");
    mknodat(CWD, &pipe, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
    let reader = rustix::fs::open(&pipe, OFlags::RDONLY | OFlags::NONBLOCK, Mode::empty());
    let mut reader = fs::File::from(reader.unwrap());
    let server = logging_to(&database, &pipe).await;
    let token = server.sign("k").await;

    let more_than_a_pipe_holds = json!({ "items": vec![json!({ "claims": {} }); 1000] });
    let stuck = server.post("k/signBatch", more_than_a_pipe_holds).await;
    assert!(stuck.error(503, "unavailable").contains("signing log"));
    assert!(verifies_from(&server.jwks("k").await, &token));
    assert_eq!(server.verdict("k", &token).await, "valid");
    server.post("default/rotate", Value::Null).await.ok();

    let mut drained = Vec::new();
    eventually("the batch is through", async || {
        reader.read_to_end(&mut drained).ok();
        drained.iter().filter(|byte| **byte == b'\n').count() == 1001
    })
    .await;
    server.sign("k").await;
}

#[tokio::test]
#[ignore = "needs a small file system in POLICY_KEYS_TEST_SMALL_DISK"]
async fn with_the_logs_disk_full_nothing_is_signed_and_the_jwks_goes_on() {
    let (_turn, disk) = Database::on_the_small_disk().await;
    let (database, log) = (Database::new().await, disk.path("signed.log"));
    let server = logging_to(&database, &log).await;
    let mut tokens = vec![server.sign("k").await];
    let mut ballast = fs::File::create(disk.path("ballast")).unwrap();
    assert!((0..16_384).any(|_| ballast.write_all(&[1; 4096]).is_err()));

    // The file's last page still has room for some lines, and then for part of one.
    let sign = async |jti: usize| {
        server
            .post("k/sign", json!({ "claims": { "jti": jti } }))
            .await
    };
    while let Some(token) = sign(tokens.len()).await.json["token"].as_str() {
        tokens.push(token.to_owned());
        assert!(tokens.len() < 1000);
    }
    sign(0).await.error(503, "unavailable");
    assert!(!fs::read(&log).unwrap().ends_with(b"\n"));
    assert!(verifies_from(&server.jwks("k").await, &tokens[0]));
    server.wait_for_log("cannot write the signing log").await;

    ballast.set_len(0).unwrap();
    tokens.push(server.sign("k").await);
    let digests: Vec<_> = tokens.iter().map(|token| digest(token)).collect();
    assert_eq!(json!(lines(&log)).each("digest"), digests);
}

#[tokio::test]
async fn add_jti_gives_claims_without_one_a_random_one() {
    let server = Server::with_keyset(json!({ "addJti": true })).await;
    server.generate("k", json!({})).await;
    let items = json!([
        { "claims": {} },
        { "claims": {} },
        { "claims": { "jti": "mine" } },
        { "payload": base64url("{}") },
    ]);
    let batch = server
        .post("k/signBatch", json!({ "items": items }))
        .await
        .ok();
    let jti = |index: usize| token_part(batch["value"][index]["token"].text(), 1)["jti"].clone();
    assert_eq!(decode(jti(0).text()).len(), 16);
    assert_ne!(jti(0), jti(1));
    assert_eq!((jti(2), jti(3)), (json!("mine"), Value::Null));

    assert_eq!(server.get("k").await.ok()["addJti"], true);
    let off = server.patch("k", json!({ "addJti": null })).await.ok();
    assert_eq!(off.get("addJti"), None);
    assert_eq!(token_part(&server.sign("k").await, 1).get("jti"), None);
}

#[tokio::test]
async fn new_limits_hold_for_a_call_that_waits_for_the_log() {
    let database = Database::new().await;
    let pipe = database.path("pipe");
    mknodat(CWD, &pipe, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
    let reader = rustix::fs::open(&pipe, OFlags::RDONLY | OFlags::NONBLOCK, Mode::empty());
    let mut reader = fs::File::from(reader.unwrap());
    let server = logging_to(&database, &pipe).await;
    let key = server.get("/v1/access-keys?kind=host").await.ok()["value"][0].clone();

    let items = vec![json!({ "claims": { "admin": true } }); 1000];
    let caller = server.with_key(key["key"].text());
    let batch =
        tokio::spawn(async move { caller.post("k/signBatch", json!({ "items": items })).await });
    eventually("the log is being written", async || {
        reader.read(&mut [0]).is_ok_and(|n| n == 1)
    })
    .await;
    let path = format!("/v1/access-keys/{}", key["id"].text());
    server.patch(&path, json!({ "limits": {} })).await.ok();
    eventually("the batch is answered", async || {
        reader.read_to_end(&mut Vec::new()).ok();
        batch.is_finished()
    })
    .await;
    batch.await.unwrap().error(403, "claimNotAllowed");
}
