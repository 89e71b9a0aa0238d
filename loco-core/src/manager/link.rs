//! An authenticated TCP connection between two nodes, for set-up and calls. The tcp fabric's queues
//! start as one too.
//!
//! ```text
//! dialer   -> "LOCO" | version: u32 | nonce: 32 bytes
//! acceptor -> "LOCO" | version: u32 | nonce: 32 bytes
//! dialer   -> proof: 32 bytes
//! acceptor -> proof: 32 bytes, or zeros if the dialer's was wrong
//! then, either way:  length: u32 | message | tag: 32 bytes
//! ```
//!
//! A proof is a keyed hash of the role and both nonces. The dialer goes first, so a client that
//! lacks the secret gets nothing to guess it from. A tag covers the message, its direction and its
//! place in the stream. Nothing is encrypted.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::net::{RecvFlags, recv, sockopt};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::config::Secret;
use crate::fabric::Closer;
use crate::random::random_bytes;

const MAGIC: [u8; 4] = *b"LOCO";
/// The version of this handshake, of the messages that follow it and of the objects' layouts.
const VERSION: u32 = 4;
const MAX_MESSAGE_BYTES: usize = 16 << 20;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A host that leaves probes unanswered for this long is lost. The kernel answers them, so a
/// process that is merely stopped is not.
const SILENCE_MS: u32 = 5_000;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Dialer,
    Acceptor,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum HandshakeError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("what answers at its address is not a peer's port. Check the list of peers")]
    NotAPeer,
    #[error(
        "it speaks peer protocol version {0} and this node version {VERSION}. Run one release on all nodes"
    )]
    Version(u32),
    #[error("its secret differs from this node's. Give all nodes the same secret")]
    Secret,
}

/// A connection between two nodes that have proved the secret. [`Host::call`](crate::Host::call)
/// opens one. Its messages cannot be forged, but are not encrypted.
pub struct Link {
    stream: TcpStream,
    sent: Direction,
    received: Direction,
}

struct Direction {
    key: [u8; 32],
    messages: u64,
}

impl Link {
    pub(crate) fn open(
        stream: TcpStream,
        role: Role,
        secret: &Secret,
    ) -> Result<Self, HandshakeError> {
        configure(&stream)?;
        Self::handshake(stream, role, secret)
    }

    fn handshake(
        mut stream: TcpStream,
        role: Role,
        secret: &Secret,
    ) -> Result<Self, HandshakeError> {
        let ours: [u8; 32] = random_bytes();
        let theirs = exchange_nonces(&mut stream, &ours)?;
        let (dialer, acceptor) = if role == Role::Dialer { (ours, theirs) } else { (theirs, ours) };
        let derive = |purpose: &[u8], role: Role| {
            secret.derive(&[purpose, &[role as u8], &dialer, &acceptor])
        };
        let other = if role == Role::Dialer { Role::Acceptor } else { Role::Dialer };

        let proof = *derive(b"proof", role).as_bytes();
        if role == Role::Dialer {
            stream.write_all(&proof)?;
        }
        // `Hash` compares in constant time.
        let proven = derive(b"proof", other) == read_array::<32>(&mut stream)?;
        if role == Role::Acceptor {
            stream.write_all(if proven { &proof } else { &[0; 32] })?;
        }
        if !proven {
            return Err(HandshakeError::Secret);
        }
        let direction = |role| Direction { key: derive(b"messages", role).into(), messages: 0 };
        Ok(Self { stream, sent: direction(role), received: direction(other) })
    }

    /// Sends a message of at most 16 MiB.
    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let body = postcard::to_stdvec(message).map_err(io::Error::other)?;
        if body.len() > MAX_MESSAGE_BYTES {
            return Err(io::Error::other("a message is longer than 16 MiB"));
        }
        let tag = self.sent.tag(&body);
        self.stream
            .write_all(&[&(body.len() as u32).to_le_bytes()[..], &body, tag.as_bytes()].concat())
    }

    /// Waits for the next message. After an error the link is useless.
    pub fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let len = u32::from_le_bytes(read_array(&mut self.stream)?) as usize;
        if len > MAX_MESSAGE_BYTES {
            return Err(io::Error::other("a message is too long"));
        }
        let mut body = vec![0; len];
        self.stream.read_exact(&mut body)?;
        if self.received.tag(&body) != read_array::<32>(&mut self.stream)? {
            return Err(io::Error::other("a message was altered on its way"));
        }
        postcard::from_bytes(&body).map_err(io::Error::other)
    }

    /// The bare connection, which waits for a slow peer without limit.
    pub(crate) fn into_stream(self) -> io::Result<TcpStream> {
        self.set_read_timeout(None)?;
        sockopt::set_tcp_user_timeout(&self.stream, 0)?;
        // Often enough that a firewall does not forget an idle connection.
        sockopt::set_tcp_keepidle(&self.stream, Duration::from_secs(30))?;
        Ok(self.stream)
    }

    /// Waits at most `timeout` for a message to start, and gives whether there is input for
    /// [`Link::receive`].
    pub fn is_readable_within(&self, timeout: Duration) -> bool {
        let mut files = [PollFd::new(&self.stream, PollFlags::IN)];
        poll(&mut files, timeout.try_into().ok().as_ref()).is_ok_and(|ready| ready > 0)
    }

    /// Bounds how long [`Link::receive`] waits for bytes. The default is 5 s.
    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.stream.set_read_timeout(timeout)
    }

    pub(crate) fn is_closed(&self) -> bool {
        match recv(&self.stream, &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT) {
            Ok((_, len)) => len == 0,
            Err(error) => error != rustix::io::Errno::AGAIN,
        }
    }

    /// A handle that closes the link when it is dropped, even under a blocked `receive`.
    pub(crate) fn closer(&self) -> io::Result<Closer> {
        self.stream.try_clone().map(Closer)
    }
}

impl Direction {
    fn tag(&mut self, body: &[u8]) -> blake3::Hash {
        self.messages += 1;
        blake3::Hasher::new_keyed(&self.key)
            .update(&self.messages.to_le_bytes())
            .update(body)
            .finalize()
    }
}

fn configure(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(HANDSHAKE_TIMEOUT))?;
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, Duration::from_secs(1))?;
    sockopt::set_tcp_keepintvl(stream, Duration::from_secs(1))?;
    Ok(sockopt::set_tcp_user_timeout(stream, SILENCE_MS)?)
}

/// Exchanges versions and nonces, and returns the other side's nonce.
fn exchange_nonces(stream: &mut TcpStream, nonce: &[u8; 32]) -> Result<[u8; 32], HandshakeError> {
    stream.write_all(&[&MAGIC[..], &VERSION.to_le_bytes(), nonce].concat())?;
    if read_array(stream)? != MAGIC {
        return Err(HandshakeError::NotAPeer);
    }
    let version = u32::from_le_bytes(read_array(stream)?);
    let theirs = read_array(stream)?;
    if version != VERSION {
        return Err(HandshakeError::Version(version));
    }
    Ok(theirs)
}

fn read_array<const N: usize>(stream: &mut TcpStream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// Panics if `bytes` from a client without the secret pass for a handshake or for a message.
#[cfg(any(test, fuzzing))]
pub fn check_link(bytes: &[u8]) {
    let fed = || {
        let (mut theirs, ours) = std::os::unix::net::UnixStream::pair().unwrap();
        theirs
            .write_all(&bytes[..bytes.len().min(4096)])
            .and_then(|()| theirs.shutdown(std::net::Shutdown::Write))
            .unwrap();
        (theirs, TcpStream::from(std::os::fd::OwnedFd::from(ours)))
    };
    for role in [Role::Dialer, Role::Acceptor] {
        let (_theirs, ours) = fed();
        assert!(Link::handshake(ours, role, &Secret::new("secret")).is_err());
    }
    let direction = || Direction { key: random_bytes(), messages: 0 };
    assert!(
        Link { stream: fed().1, sent: direction(), received: direction() }.receive::<()>().is_err()
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_bytes_pass_for_a_handshake_or_a_message() {
        let mut random = crate::testing::seeded();
        for _ in 0..300 {
            let starts = [
                [MAGIC, VERSION.to_le_bytes()].concat(),
                MAGIC.into(),
                random.u32(..40).to_le_bytes().into(),
            ];
            let mut bytes = random.choice(starts).unwrap();
            let most = random.choice([0, u8::MAX]).unwrap();
            bytes.extend((0..random.usize(..120)).map(|_| random.u8(..=most)));
            check_link(&bytes);
        }
    }
}
