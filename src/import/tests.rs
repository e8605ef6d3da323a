//! Seeded property tests of the reader. What each real file should give is tested over HTTP.

use std::fs;
use std::path::Path;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::asn1::Node;
use super::*;
use crate::error::Code;

const PASSWORD: &str = "open sesame";

fn fixture(name: &str) -> Vec<u8> {
    fs::read(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/fixtures/keys")
            .join(name),
    )
    .unwrap()
}

fn read_file(file: &[u8], password: &str) -> Result<NewKey> {
    read(base64::standard(file).into(), password, Wishes::default())
}

/// Rewrites DER as BER. Each choice makes one value's length indefinite, or cuts one string in two.
fn as_ber(node: &Node<'_>, choices: &mut impl Iterator<Item = bool>) -> Vec<u8> {
    let wrap = |tag: u8, content: &[u8], indefinite: bool| {
        if indefinite {
            [&[tag, 0x80], content, &[0, 0]].concat()
        } else {
            [
                &[tag, 0x84],
                &(content.len() as u32).to_be_bytes()[..],
                content,
            ]
            .concat()
        }
    };
    let (tag, chosen) = (node.encoded[0], choices.next().unwrap());
    match node.children() {
        Ok(children) => wrap(
            tag,
            &children
                .iter()
                .flat_map(|child| as_ber(child, choices))
                .collect::<Vec<_>>(),
            chosen,
        ),
        Err(_) if tag == 4 && chosen => {
            let (head, tail) = node.content().split_at(node.content().len() / 2);
            wrap(
                0x24,
                &[wrap(4, head, false), wrap(4, tail, false)].concat(),
                true,
            )
        }
        Err(_) => node.encoded.to_vec(),
    }
}

fn assert_same(found: Result<NewKey>, expected: &NewKey) {
    let found = found.unwrap();
    assert_eq!(
        (found.material.kind(), &found.material, &found.chain),
        (
            expected.material.kind(),
            &expected.material,
            &expected.chain
        )
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(7292),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_file_gives_its_own_key_or_a_callers_error(
        name in select(&[
            "openssl-one-iteration.p12",
            "forge-null-password.p12",
            "key-only.p12",
            "sec1.der",
            "pkcs1.der",
            "sec1-des3.pem",
        ][..]),
        flips in prop::collection::vec((any::<Index>(), 1..=255_u8), 1..4),
    ) {
        let password = if name.starts_with("forge") { "" } else { PASSWORD };
        let mut file = fixture(name);
        let intact = read_file(&file, password).unwrap();
        for (index, mask) in flips {
            *index.get_mut(&mut file) ^= mask;
        }
        match read_file(&file, password) {
            Ok(found) => prop_assert_eq!(found.material, intact.material),
            Err(error) => prop_assert_eq!(error.code.name_and_status().1, 400),
        }
    }

    #[test]
    fn a_file_cut_anywhere_is_called_truncated(
        name in select(&["openssl-default.p12", "nss.p12", "bouncycastle.p12", "pkcs8.der"][..]),
        cut: Index
    ) {
        let file = fixture(name);
        let error = read_file(&file[..2 + cut.index(file.len() - 2)], PASSWORD).unwrap_err();
        prop_assert_eq!(error.code, Code::InvalidKey);
        prop_assert!(error.message.contains("truncated"), "{}", error);
    }

    #[test]
    fn any_ber_spelling_and_padding_of_a_container_gives_the_same_key(
        choices in prop::collection::vec(any::<bool>(), 16),
        padding in 0..9_usize
    ) {
        let file = fixture("openssl-one-iteration.p12");
        let ber = [
            as_ber(&Node::first(&file).unwrap(), &mut choices.into_iter().cycle()),
            vec![0; padding],
        ].concat();
        assert_same(read_file(&ber, PASSWORD), &read_file(&file, PASSWORD).unwrap());
    }

    #[test]
    fn pem_blocks_in_any_order_and_layout_give_the_same_key_and_chain(
        order in Just((0..8).collect::<Vec<usize>>()).prop_shuffle(),
        line_end in select(&[
            "\n",
            "\r\n",
            "\r",
            " ",
            "\\n",
            "\\r\\n",
            "\\\\n",
            " \n    ",
            "\n\t",
            "\n\n",
            "",
        ][..]),
        between in "[a-zA-Z0-9:=/ äé]{0,40}",
        encoding in 0..5,
    ) {
        let clean = String::from_utf8(fixture("bundle.pem")).unwrap();
        let blocks: Vec<_> = clean.split("-----BEGIN").skip(1).collect();
        prop_assert_eq!(blocks.len(), order.len());
        let text: String = order.iter().map(|index| format!("{between}\n-----BEGIN{}", blocks[*index]).replace('\n', line_end)).collect();
        let marked = format!("\u{feff}{text}");
        let found = match encoding {
            0 => read(text.into(), "", Wishes::default()),
            1 => read_file(marked.as_bytes(), ""),
            2 => read_file(
                &marked.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
                ""
            ),
            3 => read_file(
                &marked.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>(),
                ""
            ),
            _ => read_file(&encoding_rs::WINDOWS_1252.encode(&text).0, ""),
        };
        assert_same(found, &read(clean.into(), "", Wishes::default()).unwrap());
    }

    #[test]
    fn noise_is_never_a_key(
        start in select(vec![
            &b"\x30\x82"[..],
            b"\x30\x80\x02\x01\x03",
            b"-----BEGIN KEY-----",
            b"{",
            b"",
        ]),
        noise: Vec<u8>
    ) {
        prop_assert_eq!(
            read_file(&[start, &noise].concat(), "").unwrap_err().code.name_and_status().1,
            400
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24,
        rng_seed: RngSeed::Fixed(12),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_legacy_file_from_another_writer_opens_with_its_password_alone(password in "\\PC{0,12}") {
        let (key, certificate) = (fixture("pkcs8.der"), fixture("certificate.cer"));
        let file = p12::PFX::new(&certificate, &key, None, &password, "name").unwrap().to_der();
        let found = read_file(&file, &password).unwrap();
        prop_assert_eq!(found.material, read_file(&key, "").unwrap().material);
        prop_assert_eq!(found.chain, [Certificate::new(&certificate)]);
        prop_assert_eq!(
            read_file(&file, &format!("{password}x")).unwrap_err().code,
            Code::WrongPassword
        );
    }
}

#[test]
fn the_empty_password_opens_in_both_of_its_encodings() {
    let key = fixture("pkcs8.der");
    for encoding in [&[0_u8, 0][..], &[]] {
        let key_bag = p12::OtherBag {
            bag_id: vec![1, 2, 840, 113_549, 1, 12, 10, 1, 1].into(),
            bag_value: key.clone(),
        };
        let bag = p12::SafeBag {
            bag: p12::SafeBagKind::OtherBagKind(key_bag),
            attributes: Vec::new(),
        };
        let safe = p12::ContentInfo::EncryptedData(
            p12::EncryptedData::from_safe_bags(&[bag], encoding).unwrap(),
        );
        let content =
            yasna::construct_der(|out| out.write_sequence(|safes| safe.write(safes.next())));
        let mac_data = Some(p12::MacData::new(&content, encoding));
        let file = p12::PFX {
            version: 3,
            auth_safe: p12::ContentInfo::Data(content),
            mac_data,
        }
        .to_der();
        assert_same(read_file(&file, ""), &read_file(&key, "").unwrap());
    }
}

#[test]
fn endless_nesting_is_refused_without_exhausting_the_stack() {
    assert_eq!(
        read_file(&[0x30, 0x80].repeat(300_000), "")
            .unwrap_err()
            .code,
        Code::InvalidKey
    );
}

#[test]
fn debug_output_shows_no_private_material() {
    let secret = read(
        serde_json::json!({ "kty": "oct", "k": "AQIDBA" }),
        "",
        Wishes::default(),
    )
    .unwrap();
    assert_eq!(format!("{:?}", secret.material), "Secret(Secret(..))");
    assert_eq!(
        format!(
            "{:?}",
            read_file(&fixture("pkcs8.der"), "").unwrap().material
        ),
        "Pair(KeyPair(RSA))"
    );
}

#[test]
fn text_before_a_pem_block_may_begin_as_der_does() {
    let pem = fixture("bundle.pem");
    let expected = read_file(&pem, "").unwrap();
    for second in 0x80..=0xff {
        assert_same(
            read_file(&[&[b'0', second, b'\n'], &pem[..]].concat(), ""),
            &expected,
        );
    }
}

#[test]
fn a_certificate_that_quotes_pem_is_still_der() {
    let mut certificate = fixture("certificate.cer");
    let intact = read_file(&certificate, "").unwrap();
    // Over the end of its signature, which the reader does not check.
    let start = certificate.len() - 10;
    certificate[start..].copy_from_slice(b"-----BEGIN");
    assert_eq!(
        read_file(&certificate, "").unwrap().material,
        intact.material
    );
}

/// Ed25519 keys, which have nothing in them to check, and a chain, whose issuer is another key.
const FRAGILE: [&str; 4] = [
    "ed25519.pem",
    "public-ed25519.der",
    "sec1-no-public.pem",
    "certificates.pem",
];

fn as_pem(name: &str) -> String {
    String::from_utf8(fixture(name)).unwrap_or_else(|der| {
        let body = base64::standard(der.as_bytes());
        format!("-----BEGIN PUBLIC KEY-----\n{body}\n-----END PUBLIC KEY-----\n")
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(7468),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// One base64 character in the place of another is the damage that the format cannot tell.
    #[test]
    fn no_damage_to_a_pem_gives_another_key(
        name in select(&FRAGILE[..]),
        at: Index,
        (removed, inserted) in prop_oneof![
            (Just(0_usize), "[A-Za-z0-9+/]{1,8}|[ -~]{1,4}|%2B|&#43;|\\\\(x2B|u002B|u00|b)|=0A|é"),
            (1..70_usize, "[ -*,.:-@_`{-~-]?"),
        ],
    ) {
        let mut text = as_pem(name);
        let intact = read_file(text.as_bytes(), "").unwrap();
        let start = at.index(text.len());
        text.replace_range(start..text.len().min(start + removed), &inserted);
        match read_file(text.as_bytes(), "") {
            Ok(found) => prop_assert_eq!(found.material, intact.material, "{}", text),
            Err(error) => prop_assert_eq!(error.code.name_and_status().1, 400),
        }
    }

    #[test]
    fn any_escapes_in_json_give_the_same_key(
        name in select(&FRAGILE[..]),
        choices in prop::collection::vec(0..8, 1..40),
        frame in select(&[
            "{\"key\": \"@\"}",
            "\"@\"",
            "KEY=@",
            "{\"a\": [{\"b\": \"@\"}], broken",
        ][..]),
        is_escaped_twice: bool,
    ) {
        let pem = as_pem(name);
        let escape = |(character, choice): (char, &i32)| match (character, choice) {
            (_, 0) => format!("\\u{:04X}", u32::from(character)),
            (_, 1) => format!("\\u{:04x}", u32::from(character)),
            ('\n', _) => "\\n".to_owned(),
            ('/', 2..5) => "\\/".to_owned(),
            _ => character.to_string(),
        };
        let mut escaped: String = pem.chars().zip(choices.iter().cycle()).map(escape).collect();
        if is_escaped_twice {
            escaped = escaped.replace('\\', "\\\\");
        }
        let text = frame.replace('@', &escaped);
        assert_same(read_file(text.as_bytes(), ""), &read_file(pem.as_bytes(), "").unwrap());
    }
}

#[test]
fn only_padding_may_follow_a_key_file() {
    let key = fixture("ed25519.der");
    for (rest, opens) in [(&b"\0\0\0"[..], true), (b"\r\n", true), (b"x", false)] {
        assert_eq!(read_file(&[&key, rest].concat(), "").is_ok(), opens);
    }
    let with_trust_settings = [fixture("certificate.cer"), vec![0x30, 0]].concat();
    let body = base64::standard(with_trust_settings);
    let pem =
        format!("-----BEGIN TRUSTED CERTIFICATE-----\n{body}\n-----END TRUSTED CERTIFICATE-----");
    assert_same(
        read_file(pem.as_bytes(), ""),
        &read_file(&fixture("certificate.cer"), "").unwrap(),
    );
}
