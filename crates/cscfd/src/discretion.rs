//! Keeps a secret that was typed in the wrong place out of the usage error that it causes.

use clap::error::{ContextKind, ContextValue, Error, ErrorKind};

const HIDDEN: &str = "(not shown)";
/// A value with so many hex digits in a row may be a key. An IMSI has fewer.
const KEY_LIKE: usize = 16;

pub(crate) fn hide_secrets(mut error: Error) -> Error {
    let text = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let (argument, value) = (text(ContextKind::InvalidArg), text(ContextKind::InvalidValue));
    let is_misspelt_flag = argument.strip_prefix("--").is_some_and(|name| {
        name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-')
            && !name.starts_with("password")
            && !is_key_like(name)
    });
    if error.kind() == ErrorKind::UnknownArgument && !is_misspelt_flag {
        error.insert(ContextKind::InvalidArg, ContextValue::String(HIDDEN.into()));
        error.remove(ContextKind::Suggested);
    }
    if is_key_like(&value) {
        error.insert(ContextKind::InvalidValue, ContextValue::String(HIDDEN.into()));
    }
    error
}

fn is_key_like(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_hexdigit()).any(|digits| digits.len() >= KEY_LIKE)
}
