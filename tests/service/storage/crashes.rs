//! A process that is killed, rows that are damaged, and more work than fits.

use std::cell::{Cell, RefCell};
use std::io::Write;
use std::time::Duration;

use crate::support::*;

const STEPS: usize = 6;

/// One keyset's life, a write a step.
fn step(server: &Api, id: &str, step: usize) -> reqwest::RequestBuilder {
    let secret = |kid| json!({ "use": "sig", "kty": "oct", "kid": kid });
    match step {
        0 => server.request("POST", "").json(&json!({ "id": id })),
        1 => server
            .request("POST", &format!("{id}/generateKey"))
            .json(&secret("a")),
        2 | 5 => server.request("DELETE", id),
        3 => server.request("POST", &format!("{id}.bak/restore")),
        _ => server
            .request("POST", &format!("{id}/generateKey"))
            .json(&secret("b")),
    }
}

/// The keyset's kids and its backup's, after a number of steps.
fn state_after(steps: usize) -> [Option<&'static str>; 2] {
    [
        [None, None],
        [Some(""), None],
        [Some("a"), None],
        [None, Some("a")],
        [Some("a"), None],
        [Some("ab"), None],
        [None, Some("ab")],
    ][steps]
}

#[tokio::test]
async fn kill_9_loses_no_acknowledged_write_and_leaves_none_half_done() {
    let (database, mut random) = (Database::new().await, Random(9));
    // For each keyset, how many of its steps were acknowledged.
    let acknowledged = RefCell::new(Vec::<usize>::new());
    for _ in 0..25 {
        let server = Process::on(&database).await;
        let writes = Cell::new(0);
        let writer = async || {
            for _ in 0..500 {
                let index = acknowledged.borrow().len();
                acknowledged.borrow_mut().push(0);
                for number in 0..STEPS {
                    let Ok(answer) =
                        Answer::try_of(step(&server, &format!("k{index}"), number)).await
                    else {
                        return;
                    };
                    assert!(answer.status < 300, "{}", answer.text);
                    acknowledged.borrow_mut()[index] += 1;
                    writes.set(writes.get() + 1);
                }
            }
        };
        tokio::join!(writer(), writer(), writer(), async {
            let wanted = 1 + random.below(20);
            eventually("some writes are in", async || writes.get() >= wanted).await;
            // Picks the moment within a write.
            tokio::time::sleep(Duration::from_micros(random.below(5000) as u64)).await;
            server.signal(rustix::process::Signal::KILL);
        });
    }

    let server = Process::on(&database).await;
    for (index, steps) in acknowledged.take().into_iter().enumerate() {
        let kids = async |name: String| {
            server
                .get(&name)
                .await
                .json
                .get("keys")
                .map(|keys| keys.each("kid").concat())
        };
        let state = [
            kids(format!("k{index}")).await,
            kids(format!("k{index}.bak")).await,
        ];
        // The write in flight may have happened or not, but together with its audit event.
        let audited = server.get(&format!("/v1/audit?keyset=k{index}")).await.ok()["value"]
            .items()
            .len();
        assert!(
            audited == steps || audited == steps + 1,
            "k{index}: {steps} acknowledged, {audited} audited"
        );
        assert_eq!(
            state.each_ref().map(Option::as_deref),
            state_after(audited),
            "k{index}"
        );
    }
}

#[tokio::test]
async fn a_damaged_or_transplanted_row_takes_down_its_own_keyset_alone_and_loudly() {
    let database = Database::new().await;
    let server = Process::on(&database).await;
    for id in ["cut", "swapped", "sound"] {
        server
            .create(
                id,
                json!({ "rotation": { "everySeconds": DAY, "alg": "ES256" } }),
            )
            .await;
    }
    server.stop().await;
    database
        .execute(
            "UPDATE records SET sealed = substr(sealed, 1, 200) WHERE name = 'cut';
             UPDATE records SET sealed = (SELECT sealed FROM records WHERE name = 'sound') WHERE \
             name = 'swapped';
             UPDATE records SET sealed = 'text' WHERE name = 'primary'",
        )
        .await;

    let server = Process::on(&database).await;
    assert!(verifies_from(
        &server.jwks("sound").await,
        &server.sign("sound").await
    ));
    for id in ["cut", "swapped"] {
        assert!(
            server
                .anonymous()
                .get(&format!("/oidc/{id}/.well-known/jwks.json"))
                .await
                .error(503, "unavailable")
                .contains("damaged")
        );
        server
            .post("", json!({ "id": id }))
            .await
            .error(409, "keysetExists");
        assert_eq!(
            server.wait_for_log(&format!("keyset/{id}")).await["level"],
            "ERROR"
        );
    }
    let list = server.get("").await.ok();
    assert_eq!(
        (list["value"].each("id"), list.warning_codes()),
        (vec!["default", "sound"], vec!["damagedKeyset"; 2])
    );
    assert_eq!(server.metric("damaged_records").await, Some(3.0));
    assert!(
        run(command(&database).args(["backup", "backup"]))
            .stderr
            .contains("keyset/cut is damaged")
    );

    server
        .post("/v1/access-keys/primary/regenerate", Value::Null)
        .await
        .ok();
    for name in ["cut", "cut.bak", "swapped", "swapped.bak"] {
        server.delete(name).await.expect(204);
    }
    assert_eq!(server.metric("damaged_records").await, Some(0.0));
}

#[tokio::test]
#[ignore = "needs a small file system in POLICY_KEYS_TEST_SMALL_DISK"]
async fn a_full_disk_under_sqlite_gives_an_error_and_loses_nothing() {
    let (_turn, database) = Database::on_the_small_disk().await;
    let server = Process::on(&database).await;
    server.create("before", json!({})).await;
    let mut ballast = std::fs::File::create(database.path("ballast")).unwrap();
    assert!(
        (0..16_384).any(|_| ballast.write_all(&[1; 4096]).is_err()),
        "the file system must be smaller than 64 MiB"
    );

    let mut stored = vec!["before".to_owned(), "default".to_owned()];
    for index in 0..30 {
        let id = format!("k{index:02}");
        let answer = server
            .post(
                "",
                json!({ "id": id, "keys": [{ "kty": "oct", "k": "A".repeat(20_000) }] }),
            )
            .await;
        if answer.status == 201 {
            stored.push(id);
        } else {
            answer.error(503, "unavailable");
        }
        assert!(verifies_from(
            &server.jwks("default").await,
            &server.sign("default").await
        ));
    }
    assert!(stored.len() < 32);
    server.wait_for_log("disk is full").await;

    ballast.set_len(0).unwrap();
    server.create("later", json!({})).await;
    stored.push("later".to_owned());
    drop(server);
    assert_eq!(
        Process::on(&database).await.get("").await.ok()["value"].each("id"),
        stored
    );
}

#[tokio::test]
async fn too_much_slow_work_gets_429_while_the_rest_goes_on() {
    let database = Database::new().await;
    let server = Process::on(&database).await;
    // Each costs a second or so of hashing, so the queue fills long before it drains.
    let upload = upload_of("slow.p12");
    let mut uploads: futures_util::stream::FuturesUnordered<_> = (0..400)
        .map(|_| server.post("default/uploadPkcs12", upload.clone()))
        .collect();
    let busy = loop {
        let answer = futures_util::StreamExt::next(&mut uploads)
            .await
            .expect("one of them is refused");
        if answer.status != 200 {
            break answer;
        }
    };
    assert_eq!(busy.header("retry-after"), "1");
    busy.error(429, "busy");
    server
        .post("default/rotate", json!({ "revoke": true }))
        .await
        .ok();
    assert!(verifies_from(
        &server.jwks("default").await,
        &server.sign("default").await
    ));
}
