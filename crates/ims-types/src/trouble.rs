//! The failures that users meet most, each with its step and what to try.

macro_rules! troubles {
    ($($(#[$doc:meta])* $name:ident $code:literal at $step:expr, $advice:literal;)*) => {
        /// A kind of failure that has a known remedy.
        #[derive(Clone, Copy, Debug, Eq, PartialEq)]
        #[non_exhaustive]
        pub enum Trouble {
            $($(#[$doc])* $name,)*
        }

        impl Trouble {
            /// Its name for programs, which does not change.
            pub fn code(self) -> &'static str {
                match self { $(Self::$name => $code,)* }
            }

            /// The step of a registration or a call at which it strikes.
            pub fn step(self) -> &'static str {
                match self { $(Self::$name => $step,)* }
            }

            /// What to try.
            pub fn advice(self) -> &'static str {
                match self { $(Self::$name => $advice,)* }
            }
        }
    };
}

const ADMISSION: &str = "admission";
const LOOKUP: &str = "subscriber lookup";
const AGREEMENT: &str = "security agreement";
const AUTHENTICATION: &str = "authentication";
const PROTECTED: &str = "protected REGISTER";
const CALLER: &str = "caller check";
const CALLEE: &str = "callee lookup";
const DELIVERY: &str = "delivery to the callee";
const FORWARDING: &str = "forwarding";

troubles! {
    /// The message cannot be read.
    Malformed "malformed" at ADMISSION,
        "Look at the part that the cause names, in the phone's own log or a capture by tcpdump. A router's SIP ALG may be rewriting it.";
    /// The source sends too much, or guesses passwords.
    TooFast "too-fast" at ADMISSION,
        "Wait, and try again. List a load generator's address in `rate_limit_exempt`.";
    /// The node sheds work.
    Overloaded "overloaded" at ADMISSION,
        "The node is out of CPU or memory, or is stopping. See `cscfd status`.";
    /// The sender is outside the trust domain.
    Untrusted "untrusted" at ADMISSION,
        "Point a phone at the P-CSCF's address. Add another node's address to `trusted`.";
    /// The REGISTER is for another network.
    WrongDomain "wrong-domain" at LOOKUP,
        "A phone takes the domain from its ISIM, or derives it from the MCC and MNC of its IMSI. \
         Make that and `domain` the same.";
    /// The two domains differ only in how many digits the MNC has.
    WrongMncLength "wrong-mnc-length" at LOOKUP,
        "The two domains differ in the length of the MNC. Set the SIM's MNC length (EF.AD) to that of \
         your network, or change `domain`. A two-digit MNC gets a leading zero there: 01 is mnc001.";
    /// The HSS has no such private identity.
    UnknownSubscriber "unknown-subscriber" at LOOKUP,
        "This is an unknown subscriber. Compare the identity with `cscfd subscriber list`, and add it \
         with `cscfd subscriber add` or `import`.";
    /// The public identity is not the private identity's.
    WrongIdentity "wrong-identity" at LOOKUP,
        "The phone's ISIM or account names an identity that the subscriber lacks. Correct it there, or \
         add it to the subscriber's `identities`.";
    /// No HSS answers.
    HssDown "hss-down" at LOOKUP,
        "The HSS is down or unreachable. `cscfd status` shows the Diameter peers, and the log why one does \
         not connect. Check `hss.peers`, and that the HSS knows this node's `diameter.host`.";
    /// The HSS knows the user, and says no.
    RefusedByHss "refused-by-hss" at LOOKUP,
        "See in the HSS whether the subscriber is barred, may roam, and may use this mechanism.";
    /// A NAT is in the way of ESP.
    Nat "nat" at AGREEMENT,
        "Route the phones' addresses to the P-CSCF without masquerading. Only a phone that offers \
         UDP-enc-tun can have IPsec behind a NAT.";
    /// The UE and the P-CSCF have no IPsec algorithms in common.
    NoCommonAlgorithm "no-common-algorithm" at AGREEMENT,
        "There is no common algorithm. Add one of the phone's pairs to `algorithms` under [p-cscf.ipsec], \
         or leave that key out.";
    /// One side insists on a mechanism that the other does not use.
    WrongMechanism "wrong-mechanism" at AGREEMENT,
        "A SIM needs IPsec in the phone and [p-cscf.ipsec] here, or for a test tool `aka_without_ipsec`. \
         A password goes without IPsec.";
    /// The lists of mechanisms have changed on their way.
    AgreementAltered "agreement-altered" at AGREEMENT,
        "Something between the phone and the P-CSCF rewrites SIP. Switch off any SIP ALG.";
    /// The SIM does not believe the challenge.
    MacRejected "mac-rejected" at AUTHENTICATION,
        "The SIM rejected our MAC: the subscriber has a wrong K, or an OP that was taken for an OPc, or \
         the reverse. Check K, and move the value between the columns `opc` and `op`.";
    /// RES is wrong.
    WrongResponse "wrong-response" at AUTHENTICATION,
        "Check the subscriber's K and OPc against the SIM's. If it fails only now and then, the client \
         cuts RES at a zero byte: set `avoid_zero_byte_res`.";
    /// The password is wrong.
    WrongPassword "wrong-password" at AUTHENTICATION,
        "Check the phone's password, and that its user name for authentication is the subscriber's.";
    /// The SIM has told its SQN, and has been challenged again.
    Resynchronised "sqn-resynchronised" at AUTHENTICATION,
        "Nothing, if it happens once. If it repeats, two HSSs serve this SIM, or this node has no `data_dir`.";
    /// Resynchronisation does not help.
    ResynchronisationFailed "resynchronisation-failed" at AUTHENTICATION,
        "Check K and OPc. If they are right, set the subscriber's `sqn` to the SIM's, or reprogram the SIM.";
    /// A challenge without IPsec has had no answer.
    ChallengeUnanswered "challenge-unanswered" at AUTHENTICATION,
        "The phone may lack a password for this realm, or not know the algorithm. A SIM may fall silent at \
         a wrong K or OPc. Or the 401 does not reach it: check the way back to its address.";
    /// A challenge with IPsec has had no answer.
    NoProtectedRegister "no-protected-register" at PROTECTED,
        "Let ESP (IP protocol 50) through every firewall on the way, with no NAT; a container's published \
         ports do not carry it. Check that the 401 reaches the phone. Some phones fall silent at a wrong K or OPc.";
    /// ESP has come, and was dropped.
    EspFailed "esp-failed" at PROTECTED,
        "ESP arrives, but fails its check. The phone has other keys, algorithms or SPIs than were agreed: check \
         K and OPc, and try another pair in `algorithms`. A phone with old associations needs flight mode.";
    /// The UE sends without the ESP that it has agreed to.
    Unprotected "unprotected" at PROTECTED,
        "The phone has not set up its security associations. See its own log, and try another pair in `algorithms`.";
    /// TLS did not come up.
    TlsFailed "tls-failed" at AGREEMENT,
        "The phone must trust the certificate's authority, use a name that the certificate has, and speak TLS 1.2 or 1.3.";
    /// The registration was not refreshed.
    Expired "expired" at "refresh",
        "The phone was off or out of coverage, or has another address. It is unreachable until it registers again.";
    /// The operator or the HSS has ended the registration.
    Deregistered "deregistered" at "refresh",
        "It was ended through the API, by the HSS, or because its subscriber changed. A phone that does not \
         come back by itself needs flight mode.";
    /// The state cannot be saved.
    StoreFailed "store-failed" at "saving the registration",
        "See `cscfd status`: the disk of `data_dir` may be full, or Redis away.";
    /// The caller has no registration on this flow.
    CallerUnregistered "caller-unregistered" at CALLER,
        "The phone must register first, and call from the address, port and security associations of that registration.";
    /// An identity is barred.
    Barred "barred" at "barring",
        "Use another identity of the subscriber, or take this one out of `barred`. One that is derived from \
         an IMSI is barred once the subscriber has an MSISDN.";
    /// Nobody has the identity that was called.
    CalleeUnknown "callee-unknown" at CALLEE,
        "The callee is unknown. Compare it with `cscfd subscriber list`. A local number needs `country_code`, \
         and another network's an [[ibcf.peer]].";
    /// The callee has no registration.
    CalleeUnregistered "callee-unregistered" at CALLEE,
        "Ask `cscfd why` about the callee, to see how their last registration ended.";
    /// The callee's device does not respond.
    CalleeSilent "callee-silent" at DELIVERY,
        "The callee is registered but silent. It may be off, out of coverage, or behind a NAT that has forgotten \
         it. A large INVITE needs TCP or IP fragments to get through.";
    /// The callee's device has said no.
    CalleeRefused "callee-refused" at DELIVERY,
        "The callee's phone gave this answer itself. A 488 or 606 means that the two have no codec in common.";
    /// It rang until the network gave up.
    Unanswered "unanswered" at DELIVERY, "Nothing: the callee's phone rang, and nobody answered.";
    /// Another node does not respond, or cannot be found.
    NextHopSilent "next-hop-silent" at FORWARDING,
        "Check that this node runs and can be reached, and that DNS knows its name.";
    /// Another node has said no.
    NextHopRefused "next-hop-refused" at FORWARDING,
        "The cause lies at that node or behind it. If it is a cscfd, ask `cscfd why` there.";
    /// An application server has failed.
    ApplicationServerFailed "application-server-failed" at "application server",
        "Check that the application server runs and can be reached. Its criterion's DefaultHandling decides whether \
         the request goes on without it.";
    /// The PCRF or PCF gives no bearer.
    BearerFailed "bearer-failed" at "bearer",
        "The PCRF or PCF must be connected, know the phone's address, and have a rule for QCI 1, and for video \
         QCI 2. `without_bearer` decides whether calls go on meanwhile.";
}
