//! What workers tell each other besides forwarded writes. Numbers are little-endian.
//!
//! ```text
//! | length of the body: u32 | kind: u8 | database: u8 | call: u64 | body |
//! ```
//!
//! A call's number is zero unless its sender waits for an answer, which then carries the same number.

use super::key_hash::Database;

const HEAD_BYTES: usize = 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Subject {
    /// The body means nothing to the store.
    Message,
    Answer,
    /// The body is a key that is being written. The answer's is one byte: whether the key is gone again.
    Wakeup,
    /// The body is a key that has been deleted.
    Expired,
    Evicted,
    /// Some wake-ups have been left out, so all waiters must look.
    WakeAll,
    /// The body is an [`Offered`]. The answer's is one byte: whether a waiter has taken the item.
    Offer,
}

/// ```text
/// | number: u64 | length of the key: u32 | key | item |
/// ```
pub(crate) struct Offered<'a> {
    pub number: u64,
    pub key: &'a [u8],
    pub item: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    pub subject: Subject,
    pub database: Database,
    pub call: u64,
}

pub(crate) struct Envelope {
    pub head: Head,
    pub body: Vec<u8>,
}

impl Head {
    pub fn new(subject: Subject, database: Database) -> Self {
        Self { subject, database, call: 0 }
    }

    pub fn encode(self, body: &[u8]) -> [u8; HEAD_BYTES] {
        let mut bytes = [0; HEAD_BYTES];
        let len = u32::try_from(body.len()).expect("a request is under 4 GiB");
        bytes[..4].copy_from_slice(&len.to_le_bytes());
        (bytes[4], bytes[5]) = (self.subject as u8, self.database.index() as u8);
        bytes[6..].copy_from_slice(&self.call.to_le_bytes());
        bytes
    }
}

impl<'a> Offered<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let key_len = self.key.len() as u32;
        [&self.number.to_le_bytes()[..], &key_len.to_le_bytes(), self.key, self.item].concat()
    }

    pub fn decode(body: &'a [u8]) -> Self {
        let (number, rest) = body.split_first_chunk().expect("an offer has a number");
        let (key_len, rest) = rest.split_first_chunk().expect("an offer has a key");
        let (key, item) = rest.split_at(u32::from_le_bytes(*key_len) as usize);
        Self { number: u64::from_le_bytes(*number), key, item }
    }
}

impl Envelope {
    /// Takes one off the front of `stream`, if it is whole.
    pub fn take(stream: &mut &[u8]) -> Option<Self> {
        use Subject::{Answer, Evicted, Expired, Message, Offer, WakeAll, Wakeup};
        let len = u32::from_le_bytes(*stream.first_chunk()?) as usize;
        let (head, body) = stream.split_off(..HEAD_BYTES + len)?.split_at(HEAD_BYTES);
        let head = Head {
            subject: [Message, Answer, Wakeup, Expired, Evicted, WakeAll, Offer]
                [usize::from(head[4])],
            database: Database::wrapping(head[5].into()),
            call: u64::from_le_bytes(*head.last_chunk()?),
        };
        Some(Self { head, body: body.to_vec() })
    }
}

#[test]
fn an_envelope_is_taken_only_once_it_is_whole() {
    let head = Head { subject: Subject::Evicted, database: Database::wrapping(15), call: u64::MAX };
    let bytes = [&head.encode(b"key")[..], b"key"].concat();
    assert!((0..bytes.len()).all(|len| Envelope::take(&mut &bytes[..len]).is_none()));
    let taken = Envelope::take(&mut &bytes[..]).unwrap();
    assert_eq!((taken.head, &taken.body[..]), (head, &b"key"[..]));
}
