use std::borrow::Cow;
use std::fmt;

use crate::syntax::TOKEN;

/// A request method. Methods are case-sensitive.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct Method(Cow<'static, str>);

macro_rules! methods {
    ($($name:ident)*) => {
        impl Method {
            $(
                #[doc = stringify!($name)]
                pub const $name: Self = Self(Cow::Borrowed(stringify!($name)));
            )*

            /// Reads a method, which may be any token.
            pub fn parse(text: &str) -> Option<Self> {
                match text {
                    $(stringify!($name) => Some(Self::$name),)*
                    "" => None,
                    _ => TOKEN.covers(text).then(|| Self(text.to_owned().into())),
                }
            }
        }
    };
}

methods!(ACK BYE CANCEL INFO INVITE MESSAGE NOTIFY OPTIONS PRACK PUBLISH REFER REGISTER SUBSCRIBE UPDATE);

impl Method {
    /// The method's name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether a request of this method can create a dialog (RFC 3261 §12.1, RFC 6665 §4.4.1).
    pub fn creates_dialog(&self) -> bool {
        matches!(self.as_str(), "INVITE" | "SUBSCRIBE" | "REFER" | "NOTIFY")
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
