//! The three headers of sec-agree.

use proptest::prelude::*;
use security_assoc::{Algorithms, End, Mechanisms, Mode, Offer, Spi};

const UE: std::net::IpAddr = std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST);

fn offer() -> impl Strategy<Value = Offer> {
    let numbers = (6000..=u16::MAX, 6000..=u16::MAX, 1..u32::MAX);
    (
        prop::sample::select(&Algorithms::ALL[..]),
        prop_oneof![Just(Mode::Transport), Just(Mode::UdpTunnel)],
        numbers,
    )
        .prop_map(|(algorithms, mode, (client_port, server_port, spi))| Offer {
            algorithms,
            mode,
            end: End {
                ip: UE,
                client_port,
                server_port,
                client_spi: Spi(spi),
                server_spi: Spi(spi + 1),
            },
        })
}

proptest! {
    #[test]
    fn any_spelling_of_an_offer_means_the_same_and_any_other_offer_does_not(
        (offer, other) in (offer(), offer()),
        order in Just((1..10).collect::<Vec<usize>>()).prop_shuffle(),
        space in "[ \t]{0,2}",
    ) {
        let text = offer.to_string();
        let parts: Vec<_> = text.split(';').collect();
        let params = order.iter().map(|&at| format!("{space};{space}{}", parts[at].replace('=', &format!("{space}={space}"))));
        let respelled = format!("{}{}", parts[0], params.collect::<String>()).to_uppercase();

        let read = Mechanisms::read([&*respelled]);
        prop_assert_eq!(read.choose(&Algorithms::ALL, offer.mode, UE), Some(offer));
        prop_assert_eq!(read.meaning(), Mechanisms::read([&*text]).meaning());
        prop_assert_eq!(read.meaning() == Mechanisms::read([&*other.to_string()]).meaning(), offer == other);
    }

    #[test]
    fn no_text_is_an_offer_unless_it_has_every_number(params in r#"([;=" ]|alg=hmac-md5-96|port-c|port-s|spi-c|99999999999|7|é){0,20}"#) {
        let text = format!("ipsec-3gpp;{params}");
        let read = Mechanisms::read([&*text]);
        prop_assert_eq!(read.choose(&Algorithms::ALL, Mode::Transport, UE), None);
        prop_assert!(read.meaning().starts_with("ipsec-3gpp;") && !read.describe(Mode::Transport, UE).is_empty());
    }
}
