//! Properties of the active-key rule and the trust window. Dates are drawn from a dozen seconds, so
//! that ties and boundaries are the common case.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::crypto::{Algorithm, KeySpec};
use crate::import::NewKey;

const ES256: KeySpec = KeySpec {
    alg: Algorithm::Es256,
    bits: None,
    ecdh_curve: None,
};

#[derive(Clone, Copy, Debug)]
struct Dates {
    nbf: Option<Timestamp>,
    exp: Option<Timestamp>,
    created_at: Timestamp,
    enabled: bool,
}

fn any_keys() -> impl Strategy<Value = Vec<Dates>> {
    let date = || prop::option::weighted(0.7, 1..12_i64);
    let dates = (date(), date(), 0..6_i64, prop::bool::weighted(0.8)).prop_map(
        |(nbf, exp, created_at, enabled)| Dates {
            nbf,
            exp,
            created_at,
            enabled,
        },
    );
    prop::collection::vec(
        dates.prop_filter("exp after nbf", |key| {
            key.nbf.zip(key.exp).is_none_or(|(nbf, exp)| nbf < exp)
        }),
        0..7,
    )
}

fn edited(
    keyset: &Keyset,
    now: Timestamp,
    change: impl FnOnce(&mut Edit<'_>) -> EditResult<()>,
) -> Keyset {
    keyset
        .edit(now, &mut KeySupply::default(), change)
        .unwrap()
        .keyset
}

fn with_key(
    keyset: &Keyset,
    now: Timestamp,
    kid: &str,
    nbf: Option<Timestamp>,
    exp: Option<Timestamp>,
) -> Keyset {
    edited(keyset, now, |edit| {
        let key = NewKey {
            kid: Some(kid.to_owned()),
            nbf,
            exp,
            ..edit.generate(ES256, Urgency::AtOnce)?
        };
        edit.add(key, Origin::Generated)?;
        Ok(())
    })
}

fn with_lifetime(keyset: &Keyset, now: Timestamp, lifetime: i64) -> Keyset {
    edited(keyset, now, |edit| {
        let change = SettingsChange {
            max_token_lifetime: Some(lifetime),
            ..Default::default()
        };
        Ok(edit.update(&change, &[], LeftOutKeys::Keep)?)
    })
}

/// Each key's kid is its index.
fn keyset_of(keys: &[Dates]) -> Keyset {
    keys.iter()
        .enumerate()
        .fold(Keyset::new(false, 0), |mut keyset, (index, key)| {
            // The keys come in any order of time, which an edit would take for a slow clock.
            keyset.history.as_of = key.created_at;
            let keyset = with_key(
                &keyset,
                key.created_at,
                &index.to_string(),
                key.nbf,
                key.exp,
            );
            if key.enabled {
                keyset
            } else {
                keyset.with_key_disabled(&index.to_string()).unwrap()
            }
        })
}

fn active(keyset: &Keyset, at: Timestamp) -> Option<usize> {
    keyset.active_at(at).map(|key| key.kid.parse().unwrap())
}

/// The rule told as a story, second by second: a key takes the seat at its nbf and leaves it empty
/// at its exp.
fn by_replay(keys: &[Dates], at: Timestamp) -> Option<usize> {
    let enabled = || keys.iter().enumerate().filter(|(_, key)| key.enabled);
    let mut seat = None;
    for second in 0..=at {
        for (index, key) in enabled() {
            if key.nbf == Some(second) && key.exp.is_none_or(|exp| exp > key.created_at) {
                seat = Some(index);
            }
        }
        seat = seat.filter(|index| keys[*index].exp != Some(second));
    }
    let (mut expiring, mut fallback) = (None, None);
    for (index, key) in enabled() {
        match (key.nbf, key.exp) {
            (None, Some(exp)) if at < exp => expiring = Some(index),
            (None, None) => fallback = Some(index),
            _ => {}
        }
    }
    seat.or(expiring).or(fallback)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(7517),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_rule_agrees_with_a_replay_at_every_second(keys in any_keys()) {
        let keyset = keyset_of(&keys);
        for at in 0..14 {
            prop_assert_eq!(active(&keyset, at), by_replay(&keys, at), "at {}", at);
        }
    }

    #[test]
    fn a_disabled_key_counts_as_little_as_an_absent_one(keys in any_keys(), at in 0..14_i64) {
        let all = keyset_of(&keys);
        let mut enabled = all.clone();
        enabled.keys.retain(Key::is_enabled);
        prop_assert_eq!(active(&all, at), active(&enabled, at));
        prop_assert_eq!(all.published_now(at), enabled.published_now(at));
    }

    #[test]
    fn the_timeline_has_no_holes_and_names_the_active_key(keys in any_keys(), from in 0..14_i64) {
        let keyset = keyset_of(&keys);
        let timeline = keyset.timeline(from);
        prop_assert_eq!((timeline[0].from, timeline[timeline.len() - 1].until), (from, None));
        for pair in timeline.windows(2) {
            prop_assert_eq!(pair[0].until, Some(pair[1].from));
            prop_assert_ne!(pair[0].key, pair[1].key);
        }
        for span in timeline {
            for at in span.from..span.until.unwrap_or(15) {
                prop_assert_eq!(span.key, keyset.active_at(at));
            }
        }
    }

    #[test]
    fn the_jwks_begins_with_the_active_key_and_holds_until_the_next_change(
        keys in any_keys(),
        at in 0..14_i64
    ) {
        let keyset = keyset_of(&keys);
        let published = keyset.published_now(at);
        if let Ok(active) = keyset.active_now(at) {
            prop_assert_eq!(published[0], active);
        }
        let last_second = keyset.next_change_after(at).map_or(1 << 40, |change| change - 1);
        prop_assert_eq!(keyset.published_now(last_second), published);
    }

    #[test]
    fn trust_ends_one_longest_lifetime_and_its_grace_after_exp(
        lifetimes in prop::collection::vec(prop_oneof![1..600_i64, Just(300), Just(86_400)], 12),
        added in 0..12_usize,
        exp in 1..12_usize,
    ) {
        // In each second the setting is changed first, and then the key is added.
        let mut keyset = Keyset::new(false, 0);
        for (second, lifetime) in lifetimes.iter().enumerate() {
            keyset = with_lifetime(&keyset, second as i64, *lifetime);
            if second == added {
                keyset = with_key(&keyset, second as i64, "0", None, Some(exp as i64));
            }
        }
        let longest = lifetimes[added..exp.max(added + 1)].iter().max().unwrap();
        let end = exp as i64 + longest + longest.min(&300);
        prop_assert_eq!(keyset.keys[0].trusted_until(), Some(end));
        prop_assert_eq!(
            (keyset.published_now(end - 1).len(), keyset.published_now(end).len()),
            (1, 0)
        );
    }
}

#[test]
fn a_key_without_exp_is_trusted_before_its_nbf_and_for_good() {
    let keyset = with_key(&Keyset::new(false, 0), 0, "0", Some(100), None);
    assert_eq!(keyset.keys[0].trusted_until(), None);
    assert_eq!(
        (
            keyset.published_now(0).len(),
            keyset.published_now(1 << 40).len()
        ),
        (1, 1)
    );
}

#[test]
fn a_lifetime_raised_in_the_second_of_a_rotation_counts_only_if_it_came_first() {
    let keyset = with_key(
        &with_lifetime(&Keyset::new(false, 0), 0, 10),
        0,
        "0",
        Some(1),
        None,
    );
    let rotated = |keyset: &Keyset| edited(keyset, 50, |edit| edit.rotate(Handover::default()));
    assert_eq!(
        rotated(&with_lifetime(&keyset, 50, 100)).keys[0].trusted_until(),
        Some(250)
    );
    assert_eq!(
        with_lifetime(&rotated(&keyset), 50, 100).keys[0].trusted_until(),
        Some(70)
    );
}
