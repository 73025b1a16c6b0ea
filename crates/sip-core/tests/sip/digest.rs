use sip_core::digest::{Answer, Challenge, ChallengeError, Ha1, HashFunction};
use sip_core::header::AuthParams;
use sip_core::{Method, Request};

fn is_right(credentials: &str, ha1: &Ha1, method: &str, body: &[u8]) -> bool {
    let answer = Answer::read(&AuthParams::parse(credentials).unwrap()).unwrap();
    answer.is_right(ha1, &Method::parse(method).unwrap(), body)
}

/// RFC 2617 §3.5.
#[test]
fn auth_matches_rfc_2617() {
    let credentials = r#"Digest username="Mufasa", realm="testrealm@host.com",
        nonce="dcd98b7102dd2f0e8b11d0f600bfb0c093", uri="/dir/index.html", qop=auth, nc=00000001,
        cnonce="0a4f113b", response="6629fae49393a05397450978507c4ef1""#
        .replace('\n', "");
    let ha1 = |password| Ha1::new(HashFunction::Md5, "Mufasa", "testrealm@host.com", password);
    assert!(is_right(&credentials, &ha1(b"Circle Of Life"), "GET", b""));
    assert!(!is_right(&credentials, &ha1(b"Circle of Life"), "GET", b""));
    assert!(!is_right(&credentials, &ha1(b"Circle Of Life"), "PUT", b""));
}

/// The digests were computed with Python's `hashlib` from the formulas of RFC 2617.
#[test]
fn auth_int_covers_the_body_and_a_password_may_hold_a_zero() {
    let credentials = r#"Digest nonce="n",uri="sip:r",qop=auth-int,nc=00000002,cnonce="c",response="f6aa1ebb459e594a8334f735118d7f40""#;
    let ha1 = Ha1::new(HashFunction::Md5, "u", "r", b"\x01\x00\x02");
    assert!(is_right(credentials, &ha1, "REGISTER", b"body"));
    assert!(!is_right(credentials, &ha1, "REGISTER", b""));
    assert!(!is_right(
        credentials,
        &Ha1::new(HashFunction::Md5, "u", "r", b"\x01"),
        "REGISTER",
        b"body"
    ));

    let answer = Answer::read(&AuthParams::parse(credentials).unwrap()).unwrap();
    let info =
        r#"qop=auth-int, rspauth="1dd6c7c9371114ac4721e6a0e2668f34", cnonce="c", nc=00000002"#;
    assert_eq!(answer.authentication_info(&ha1), info);
}

#[test]
fn a_repeated_parameter_makes_credentials_unreadable() {
    assert!(AuthParams::parse(r#"Digest username="a", Username="b""#).is_none());
    let hidden = AuthParams::parse(r#"Digest username="a\", username=\"b""#).unwrap();
    assert_eq!(hidden.get("username").unwrap(), r#"a", username="b"#);
}

#[test]
fn debug_shows_no_secret() {
    let challenge = r#"Digest nonce="n", ik="00112233""#;
    let request = crate::request(crate::message_with(&format!("Authorization: {challenge}\r\n")));
    let shown = format!("{request:?} {:?}", AuthParams::parse(challenge));
    assert!(shown.contains("Authorization") && !shown.contains("00112233"), "{shown}");
}

/// RFC 7616 §3.9.1.
#[test]
fn sha_256_matches_rfc_7616() {
    let credentials =
        r#"Digest uri="/dir/index.html", nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v",
        nc=00000001, cnonce="f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ", qop=auth,
        response="753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1""#
            .replace('\n', "");
    let ha1 = |function| Ha1::new(function, "Mufasa", "http-auth@example.org", b"Circle of Life");
    assert!(is_right(&credentials, &ha1(HashFunction::Sha256), "GET", b""));
    assert!(!is_right(&credentials, &ha1(HashFunction::Md5), "GET", b""));
}

/// The values are those of the test of `auth-int` above.
#[test]
fn a_client_counts_its_answers_and_takes_the_qop_that_is_offered() {
    let mut request = Request::new(Method::REGISTER, "sip:r".parse().unwrap());
    request.body = "body".into();
    let ha1 = Ha1::new(HashFunction::Md5, "u", "r", b"\x01\x00\x02");
    let mut challenge =
        Challenge::read(r#"Digest realm="r", nonce="n", qop="other, auth-int", opaque="o""#)
            .unwrap();
    challenge.answer("u", &ha1, &request, "c");
    assert_eq!(
        challenge.answer("u", &ha1, &request, "c").line(),
        r#"Digest username="u", realm="r", nonce="n", uri="sip:r", response="f6aa1ebb459e594a8334f735118d7f40", algorithm=MD5, opaque="o", qop=auth-int, nc=00000002, cnonce="c""#
    );

    for (line, error) in [
        ("Basic realm=r", ChallengeError::Malformed),
        ("Digest realm=r", ChallengeError::Missing("nonce")),
        ("Digest realm=r, nonce=n, algorithm=MD5-sess", ChallengeError::Unknown("algorithm")),
        ("Digest realm=r, nonce=n, qop=other", ChallengeError::Unknown("qop")),
    ] {
        assert_eq!(Challenge::read(line).unwrap_err(), error);
    }
}
