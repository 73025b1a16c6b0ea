//! Devices whose traffic XFRM does not look at. Linux makes `lo` one for IPv4, and on such a device
//! a protected port would take and send clear text.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::IpAddr;

use nix::ifaddrs::getifaddrs;

use crate::BackendError;

const LOOPBACK: &str = "lo";

/// The addresses of this host, each with its device.
pub(super) struct Host(Vec<(IpAddr, String)>);

impl Host {
    pub(super) fn read() -> io::Result<Self> {
        let addresses = getifaddrs()?.filter_map(|entry| {
            let address = entry.address?;
            let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
            let ip = v4.or_else(|| Some(address.as_sockaddr_in6()?.ip().into()))?;
            Some((ip, entry.interface_name))
        });
        Ok(Self(addresses.collect()))
    }

    /// Whether ESP can be demanded at our address `ip`.
    pub(super) fn check_own(&self, ip: IpAddr) -> Result<(), BackendError> {
        // What comes from outside to a service address on `lo` has come by another device.
        let device = self.device_of(ip).filter(|&device| device != LOOPBACK || ip.is_loopback());
        exemption(ip, device.unwrap_or("all"))
            .map_or(Ok(()), |settings| Err(BackendError::Exempt(ip, settings)))
    }

    /// A UE on this host is reached over `lo`, whatever its address.
    pub(super) fn check_peer(&self, ip: IpAddr) -> io::Result<()> {
        self.device_of(ip).and_then(|_| exemption(ip, LOOPBACK)).map_or(Ok(()), |settings| {
            Err(io::Error::new(ErrorKind::Unsupported, BackendError::Exempt(ip, settings)))
        })
    }

    fn device_of(&self, ip: IpAddr) -> Option<&str> {
        let listed = || self.0.iter().find(|(own, _)| *own == ip).map(|(_, device)| &**device);
        if ip.is_loopback() { Some(LOOPBACK) } else { listed() }
    }
}

/// The settings that would end the exemption of `device`, as `sysctl` takes them.
fn exemption(ip: IpAddr, device: &str) -> Option<String> {
    let family = if ip.is_ipv4() { "ipv4" } else { "ipv6" };
    let settings: Vec<_> = ["all", device]
        .into_iter()
        .take(if device == "all" { 1 } else { 2 })
        .flat_map(|device| {
            ["disable_policy", "disable_xfrm"]
                .map(|key| format!("net/{family}/conf/{device}/{key}"))
        })
        .filter(|key| fs::read(format!("/proc/sys/{key}")).is_ok_and(|value| value != b"0\n"))
        .map(|key| key + "=0")
        .collect();
    (!settings.is_empty()).then(|| settings.join(" "))
}
