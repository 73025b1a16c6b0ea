use std::fmt;

/// A key or a password. It cannot be displayed or serialised, and it has no `PartialEq`, because
/// `==` is not constant-time.
#[derive(Clone)]
pub struct Secret<T>(T);

impl<T> Secret<T> {
    /// Wraps `value`.
    pub const fn new(value: T) -> Self {
        Self(value)
    }

    /// The value itself.
    pub fn expose(&self) -> &T {
        &self.0
    }
}

impl<T> fmt::Debug for Secret<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(<redacted>)")
    }
}

/// Overwrites the password of each SIP URI in `text` (RFC 3261 §19.1.1).
pub fn mask_uri_passwords(text: &mut [u8]) {
    let mut at = 0;
    while let Some(colon) = text[at..].iter().position(|&byte| byte == b':').map(|own| at + own) {
        let follows = |scheme: &[u8]| {
            colon >= scheme.len() && text[colon - scheme.len()..colon].eq_ignore_ascii_case(scheme)
        };
        at = colon + 1;
        if follows(b"sip") || follows(b"sips") {
            let end = at
                + text[at..]
                    .iter()
                    .take_while(|byte| byte.is_ascii_graphic() && !b"@<>\";?[".contains(byte))
                    .count();
            if let (Some(b'@'), Some(start)) =
                (text.get(end), text[at..end].iter().position(|&byte| byte == b':'))
            {
                text[at + start + 1..end].fill(b'x');
            }
            at = end;
        }
    }
}

/// `text`, with those passwords overwritten.
pub fn without_uri_passwords(text: impl Into<String>) -> String {
    let mut bytes = text.into().into_bytes();
    mask_uri_passwords(&mut bytes);
    String::from_utf8(bytes).unwrap_or_default()
}
