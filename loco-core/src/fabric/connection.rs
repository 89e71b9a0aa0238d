//! What a fabric exchanges with its peers while it connects: offers, and TCP streams.

use std::io;
use std::net::{Shutdown, TcpStream};

use crate::error::Error;
use crate::ids::NodeId;

/// Connections between members of the cluster, each opened with proof of the secret. The
/// manager implements this.
pub(crate) trait Streams {
    fn dial(&self, peer: NodeId) -> io::Result<TcpStream>;

    fn accept(&self) -> io::Result<(NodeId, TcpStream)>;

    /// Fails once the generation that is forming has been given up, or has taken too long.
    fn check(&self) -> io::Result<()>;
}

/// Shuts a connection down when it is dropped.
pub(crate) struct Closer(pub TcpStream);

impl Drop for Closer {
    fn drop(&mut self) {
        // It fails only if the peer has closed first.
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

/// Reads what a peer offered.
pub(super) fn decode_offer<T: serde::de::DeserializeOwned>(
    peer: NodeId,
    offer: &[u8],
) -> Result<T, Error> {
    postcard::from_bytes(offer).map_err(|cause| Error::Mismatch {
        peer,
        reason: format!(
            "its fabric's details are unreadable ({cause}). Run one release on all nodes"
        ),
    })
}

pub(super) fn encode_offer(offer: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(offer).expect("an offer is plain data")
}
