use sip_core::header::AuthParams;

/// The `integrity-protected` parameter, by which a P-CSCF tells the S-CSCF how a REGISTER came
/// (TS 24.229 §7.2A.2).
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum IntegrityProtected {
    /// IMS AKA, outside any security association.
    No,
    /// IMS AKA, inside one.
    Yes,
    /// Digest, from an address that has not authenticated yet.
    IpAssocPending,
    /// Digest, from the address that authenticated.
    IpAssocYes,
    /// Digest, over a TLS session that has not authenticated yet.
    TlsPending,
    /// Digest, over the TLS session that authenticated.
    TlsYes,
    /// AKAv2, over TLS.
    TlsConnected,
    /// A node of the trust domain has authenticated the user by its own means.
    AuthDone,
}

impl IntegrityProtected {
    /// The name of the parameter.
    pub const NAME: &str = "integrity-protected";

    /// Its name in Release 5.
    pub const FORMER_NAME: &str = "integrity-protection";

    /// The mark in `credentials`. One that we do not know counts as none.
    pub fn of(credentials: &AuthParams<'_>) -> Option<Self> {
        let written = credentials.get(Self::NAME).or_else(|| credentials.get(Self::FORMER_NAME))?;
        let all = [
            Self::No,
            Self::Yes,
            Self::IpAssocPending,
            Self::IpAssocYes,
            Self::TlsPending,
            Self::TlsYes,
            Self::TlsConnected,
            Self::AuthDone,
        ];
        all.into_iter().find(|mark| written.eq_ignore_ascii_case(mark.quoted().trim_matches('"')))
    }

    /// The value as it is written.
    pub fn quoted(self) -> &'static str {
        match self {
            Self::No => r#""no""#,
            Self::Yes => r#""yes""#,
            Self::IpAssocPending => r#""ip-assoc-pending""#,
            Self::IpAssocYes => r#""ip-assoc-yes""#,
            Self::TlsPending => r#""tls-pending""#,
            Self::TlsYes => r#""tls-yes""#,
            Self::TlsConnected => r#""tls-connected""#,
            Self::AuthDone => r#""auth-done""#,
        }
    }
}
