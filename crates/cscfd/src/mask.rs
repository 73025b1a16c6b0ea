//! Overwrites the secrets in a message. Its length stays, so a capture of it still reads.

const COVER: u8 = b'x';
/// Keys, and what a password or a key could be tried against.
const SECRET_PARAMS: [&str; 5] = ["ck", "ik", "response", "rspauth", "auts"];
/// After each of these in SDP, a key or a password runs to the end of the line.
const SECRET_ATTRIBUTES: [&str; 4] = [" inline:", "a=key-mgmt:", "a=ice-pwd:", "\nk="];

/// `message` without its secrets. Its body is treated alike, since that may hold another message.
pub(crate) fn masked(message: &[u8]) -> Vec<u8> {
    let (mut bytes, lower) = (message.to_vec(), message.to_ascii_lowercase());
    let mut start = 0;
    while start < bytes.len() {
        let is_end =
            |&at: &usize| lower[at] == b'\n' && !matches!(lower.get(at + 1), Some(b' ' | b'\t'));
        let end = (start..bytes.len()).find(is_end).map_or(bytes.len(), |at| at + 1);
        if let Some(colon) = lower[start..end].iter().position(|&byte| byte == b':') {
            let name = &lower[start..start + colon];
            if ["authoriz", "authenticat"].iter().any(|word| find(name, word).is_some())
                && !name.contains(&b'=')
            {
                mask_credentials(&mut bytes[start + colon + 1..end]);
            }
        }
        start = end;
    }
    ims_types::mask_uri_passwords(&mut bytes);
    without_media_keys(bytes)
}

/// `bytes` without the keys of any SDP in them.
pub(crate) fn without_media_keys(mut bytes: Vec<u8>) -> Vec<u8> {
    let lower = bytes.to_ascii_lowercase();
    for attribute in SECRET_ATTRIBUTES {
        let mut from = 0;
        while let Some(at) = find(&lower[from..], attribute) {
            from += at + attribute.len();
            let value = bytes[from..]
                .iter_mut()
                .take_while(|byte| byte.is_ascii_graphic() || **byte == b' ');
            from += value.map(|byte| *byte = COVER).count();
        }
    }
    bytes
}

/// A word is followed by `=` and its value, or is a scheme, or is a token such as that of Bearer.
fn mask_credentials(value: &mut [u8]) {
    let is_gap = |byte: &u8| byte.is_ascii_whitespace() || *byte == b',';
    let run = |value: &[u8], at: usize, goes_on: &dyn Fn(&u8) -> bool| {
        at + value[at..].iter().take_while(|own| goes_on(own)).count()
    };
    let (mut at, mut is_first, mut is_digest) = (0, true, true);
    while run(value, at, &is_gap) < value.len() {
        let start = run(value, at, &is_gap);
        let end = run(value, start, &|byte| !is_gap(byte) && *byte != b'=');
        let is = |name: &str| value[start..end].eq_ignore_ascii_case(name.as_bytes());
        let (is_secret, next) =
            (SECRET_PARAMS.into_iter().any(is), run(value, end, &u8::is_ascii_whitespace));
        if std::mem::take(&mut is_first) && value.get(next) != Some(&b'=') {
            (is_digest, at) = (is("Digest"), end);
        } else if !is_digest || value.get(next) != Some(&b'=') {
            at = run(value, start, &|byte| !is_gap(byte));
            value[start..at].fill(COVER);
        } else {
            let first = run(value, next + 1, &u8::is_ascii_whitespace);
            let secret = match value.get(first) {
                Some(b'"') => first + 1..end_of_quote(value, first + 1),
                _ => first..run(value, first, &|byte| !is_gap(byte)),
            };
            at = (secret.end + 1).min(value.len());
            value[secret]
                .iter_mut()
                .filter(|byte| is_secret && byte.is_ascii_graphic())
                .for_each(|byte| *byte = COVER);
        }
    }
}

fn end_of_quote(value: &[u8], mut at: usize) -> usize {
    while value.get(at).is_some_and(|&byte| byte != b'"') {
        at += if value[at] == b'\\' { 2 } else { 1 };
    }
    at.min(value.len())
}

fn find(text: &[u8], word: &str) -> Option<usize> {
    text.windows(word.len()).position(|part| part == word.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::masked;

    #[test]
    fn each_secret_is_covered_however_it_is_written_and_nothing_else_is() {
        for line in [
            "WWW-Authenticate: Digest realm=\"ck=1\", nonce=\"n\\\"\",CK = \"@@\",\r\n\tik=@@, qop=auth\r\nTo: a",
            "proxy-authorization:Digest username=\"a\",response=\"@@\",auts=\"@@@\"",
            "Route: <sip:h:5060;lr>, <sip:[::1]:5060>\r\nTo: <SIPS:a:@@@#h:5061>;x=sip:b#h",
            "Authentication-Info: qop=auth, rspauth=\"@@\", nc=1",
            "Authorization: Bearer @@@@\r\nSubject: response=1",
            "Content-Type: message/sip\r\n\r\nREGISTER sip:a SIP/2.0\r\nAuthorization: Digest response=\"@@",
            "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:@@@@\r\nk=@@\r\na=ice-pwd:@@\r\na=sendrecv",
        ] {
            let shown = masked(line.replace('@', "7").replace('#', "@").as_bytes());
            assert_eq!(String::from_utf8(shown).unwrap(), line.replace('@', "x").replace('#', "@"));
        }
    }

    proptest::proptest! {
        #[test]
        fn any_line_keeps_its_length(rest in "(ck|Digest|[=\", \\\\\r\n:é]| inline:){0,12}") {
            let line = format!("Authorization:{rest}");
            proptest::prop_assert_eq!(masked(line.as_bytes()).len(), line.len());
        }
    }
}
