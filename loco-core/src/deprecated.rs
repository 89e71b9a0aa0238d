//! Released names that now forward to plainer ones. Nothing in the library uses them.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use crate::error::Error;
use crate::fabric::{PortInfo, VerbsOptions, list_ports};
use crate::ids::{Address, NodeId};
use crate::manager::Link;
use crate::objects::Seal;
use crate::thread::Thread;

#[doc(hidden)]
#[deprecated(note = "renamed to `PortInfo`")]
pub type PortSurvey = PortInfo;

#[doc(hidden)]
#[deprecated(note = "renamed to `list_ports`")]
pub fn survey_ports(
    options: &VerbsOptions,
    address: Option<IpAddr>,
) -> Result<Vec<Result<PortInfo, String>>, Error> {
    list_ports(options, address)
}

impl Link {
    #[doc(hidden)]
    #[deprecated(note = "renamed to `set_read_timeout`")]
    pub fn set_patience(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.set_read_timeout(timeout)
    }
}

impl Thread {
    #[inline]
    #[doc(hidden)]
    #[deprecated(note = "renamed to `is_mapped`")]
    pub fn is_at_hand(&self, node: NodeId) -> bool {
        self.is_mapped(node)
    }
}

impl Seal {
    #[inline]
    #[doc(hidden)]
    #[deprecated(note = "renamed to `matches`")]
    pub fn vouches(self, word: u64, place: Address, bytes: &[u8]) -> bool {
        self.matches(word, place, bytes)
    }
}
