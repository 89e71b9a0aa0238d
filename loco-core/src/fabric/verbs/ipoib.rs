//! Finding the InfiniBand port behind an IP address.
//!
//! A RoCE port has its IP addresses among its GIDs. An InfiniBand port does not, but the hardware
//! address of an IPoIB interface ends with the port's GUID, and so does the port's GID.
//!
//! ```text
//! | flags and queue pair number: 4 bytes | subnet prefix: 8 bytes | GUID: 8 bytes |
//! ```

use std::ffi::CStr;
use std::net::{IpAddr, Ipv6Addr};
use std::path::Path;
use std::{fs, ptr};

const HARDWARE_ADDRESS_BYTES: usize = 20;

/// An IP-over-InfiniBand interface.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Ipoib {
    pub guid: u64,
    /// A bond of such interfaces shows none.
    pub pkey: Option<u16>,
}

impl Ipoib {
    /// `None` if `address` is on another kind of interface, or on none.
    pub fn behind(address: IpAddr) -> Option<Self> {
        let directory = Path::new("/sys/class/net").join(interface_with(address)?);
        let read = |name| fs::read_to_string(directory.join(name)).unwrap_or_default();
        Self::parse(&read("address"), &read("pkey"))
    }

    pub fn is_on(&self, gid: Ipv6Addr) -> bool {
        gid.to_bits() as u64 == self.guid
    }

    fn parse(hardware_address: &str, pkey: &str) -> Option<Self> {
        let bytes = hardware_address.trim().split(':').map(|byte| u8::from_str_radix(byte, 16));
        let bytes: [u8; HARDWARE_ADDRESS_BYTES] =
            bytes.collect::<Result<Vec<_>, _>>().ok()?.try_into().ok()?;
        Some(Self {
            guid: u64::from_be_bytes(*bytes.last_chunk()?),
            pkey: u16::from_str_radix(pkey.trim().trim_start_matches("0x"), 16).ok(),
        })
    }
}

/// The name of the network interface that has `address`.
fn interface_with(address: IpAddr) -> Option<String> {
    let mut list = ptr::null_mut();
    // SAFETY: the call either fails, or makes a list whose entries, names and addresses are valid
    // until it is freed. Nothing of it is kept beyond that.
    let label = unsafe {
        if libc::getifaddrs(&mut list) != 0 {
            return None;
        }
        let label = std::iter::successors(list.as_ref(), |entry| entry.ifa_next.as_ref())
            .find(|entry| ip_address(entry.ifa_addr) == Some(address))
            .map(|entry| CStr::from_ptr(entry.ifa_name).to_string_lossy().into_owned());
        libc::freeifaddrs(list);
        label?
    };
    // A further address of ib0 may be labelled ib0:1.
    label.split(':').next().map(Into::into)
}

/// # Safety
/// `address` is null, or points to a whole socket address of the family that it names.
unsafe fn ip_address(address: *const libc::sockaddr) -> Option<IpAddr> {
    // SAFETY: by the caller's promise, the family tells which struct is there.
    unsafe {
        match i32::from(address.as_ref()?.sa_family) {
            libc::AF_INET => {
                let address = address.cast::<libc::sockaddr_in>().read_unaligned();
                Some(address.sin_addr.s_addr.to_ne_bytes().into())
            }
            libc::AF_INET6 => {
                Some(address.cast::<libc::sockaddr_in6>().read_unaligned().sin6_addr.s6_addr.into())
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_ipoib_hardware_address_names_a_port() {
        let address = "80:00:02:08:fe:80:00:00:00:00:00:00:0a:0b:0c:03:00:11:22:33\n";
        let guid = 0x0a0b_0c03_0011_2233;
        assert_eq!(Ipoib::parse(address, "0x8012\n"), Some(Ipoib { guid, pkey: Some(0x8012) }));
        assert_eq!(Ipoib::parse(address, ""), Some(Ipoib { guid, pkey: None }));
        assert_eq!(Ipoib::parse("02:00:00:11:22:33\n", ""), None);
        assert_eq!(Ipoib::parse("", ""), None);
    }

    #[test]
    fn an_address_leads_to_its_interface() {
        let loopback = IpAddr::from([127, 0, 0, 1]);
        assert_eq!(interface_with(loopback).as_deref(), Some("lo"));
        assert_eq!(interface_with([0, 0, 0, 0].into()), None);
        assert_eq!(Ipoib::behind(loopback), None);
    }
}
