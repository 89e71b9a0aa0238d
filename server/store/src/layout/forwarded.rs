//! What two workers say to each other about forwarded writes. Numbers are little-endian.
//!
//! ```text
//! a frame:     | bytes of its body: u32 | writes: u16 | kind: u16 | argument: u64 | body |
//! a request:   the argument is the time that the primary has, in nanoseconds. For each write:
//!              | hash: 42 bits, loads the value: the top bit | key bytes: u32 | command bytes: u32 |
//!              | key | command |
//! a response:  the argument is the request's number, which counts from zero on each link.
//!              For each write: | reply's start: u32 | reply's bytes: 24 bits, status: 8 |
//!              Then the replies.
//! ```
//!
//! Peers are authenticated and of one version, so a frame that makes no sense is a bug.

use std::ops::Range;
use std::time::Duration;

use loco_core::Buffer;

use super::key_hash::KeyHash;
use super::slot::Load;

const HEAD_BYTES: usize = 16;
const WRITE_HEAD_BYTES: usize = 16;
const OUTCOME_BYTES: usize = 8;
const LOADS_VALUE: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The sender takes requests, for the first time or again.
    Open = 0,
    Request = 1,
    Response = 2,
    /// Every request that the sender has cancelled is before this.
    Cancelled = 3,
}

/// What became of one write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    /// It has not run, and never will.
    Declined = 0,
    InDoubt = 1,
    Done = 2,
    /// Done, and it met other writes of its key.
    DoneContended = 3,
}

/// One whole frame.
#[derive(Debug)]
pub(crate) struct Frame(Buffer);

/// One write of a request. Its key and its command are in its frame.
#[derive(Clone, Copy)]
pub(crate) struct Write {
    pub hash: KeyHash,
    pub load: Load,
    key_start: u32,
    command_start: u32,
    end: u32,
}

impl Write {
    #[inline]
    pub fn key(&self) -> Range<usize> {
        self.key_start as usize..self.command_start as usize
    }

    #[inline]
    pub fn command(&self) -> Range<usize> {
        self.command_start as usize..self.end as usize
    }
}

impl Frame {
    /// A frame with no body yet.
    #[inline]
    pub fn new(kind: Kind, argument: u64) -> Self {
        let mut bytes = Buffer::new();
        let words = [(kind as u64) << 48, argument];
        bytes.extend_from_slice(words.map(u64::to_le_bytes).as_flattened());
        Self(bytes)
    }

    /// Takes the first frame off `stream`, if all of it is there.
    #[inline]
    pub fn take(stream: &mut &[u8]) -> Option<Self> {
        let len = HEAD_BYTES + u32::from_le_bytes(*stream.first_chunk()?) as usize;
        let (whole, mut bytes) = (stream.split_off(..len)?, Buffer::new());
        bytes.extend_from_slice(whole);
        Some(Self(bytes))
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        [Kind::Open, Kind::Request, Kind::Response, Kind::Cancelled][(self.word(0) >> 48) as usize]
    }

    #[inline]
    pub fn argument(&self) -> u64 {
        self.word(8)
    }

    #[inline]
    pub fn write_count(&self) -> usize {
        usize::from((self.word(0) >> 32) as u16)
    }

    #[inline]
    fn word(&self, at: usize) -> u64 {
        u64::from_le_bytes(*self.0[at..].first_chunk().expect("a whole word"))
    }

    #[inline]
    fn set_word(&mut self, at: usize, word: u64) {
        self.0[at..at + 8].copy_from_slice(&word.to_le_bytes());
    }

    /// Brings the head up to date with a body that has grown.
    #[inline]
    fn set_head(&mut self, kind: Kind, writes: usize) {
        let len = (self.0.len() - HEAD_BYTES) as u64;
        self.set_word(0, (kind as u64) << 48 | (writes as u64) << 32 | len);
    }
}

/// Requests.
impl Frame {
    #[inline]
    pub fn push_write(
        &mut self,
        hash: KeyHash,
        load: Load,
        key: &[u8],
        command: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = self.0.len();
        let first = hash.bits() | if load == Load::Value { LOADS_VALUE } else { 0 };
        self.0.extend_from_slice([first, 0].map(u64::to_le_bytes).as_flattened());
        self.0.extend_from_slice(key);
        command(&mut self.0);
        let command_bytes = self.0.len() - start - WRITE_HEAD_BYTES - key.len();
        self.set_word(start + 8, (command_bytes as u64) << 32 | key.len() as u64);
        self.set_head(Kind::Request, self.write_count() + 1);
    }

    pub fn set_time(&mut self, time: Duration) {
        self.set_word(8, time.as_nanos() as u64);
    }

    pub fn time(&self) -> Duration {
        Duration::from_nanos(self.argument())
    }

    #[inline]
    pub fn writes(&self) -> impl Iterator<Item = Write> {
        let mut end = HEAD_BYTES;
        (0..self.write_count()).map(move |_| {
            let (first, lengths) = (self.word(end), self.word(end + 8));
            let key = end + WRITE_HEAD_BYTES..end + WRITE_HEAD_BYTES + lengths as u32 as usize;
            end = key.end + (lengths >> 32) as usize;
            Write {
                hash: KeyHash::from_bits(first),
                load: if first & LOADS_VALUE == 0 { Load::Presence } else { Load::Value },
                key_start: key.start as u32,
                command_start: key.end as u32,
                end: end as u32,
            }
        })
    }
}

/// Responses.
impl Frame {
    /// The response to a request of so many writes, with all of them declined.
    pub fn response(number: u64, writes: usize) -> Self {
        let mut frame = Self::new(Kind::Response, number);
        frame.0.resize(HEAD_BYTES + writes * OUTCOME_BYTES, 0);
        frame.set_head(Kind::Response, writes);
        frame
    }

    /// Has `append` give the reply to a write, whose status is then in doubt. If it gives false,
    /// nothing changes.
    #[inline]
    pub fn push_reply(&mut self, place: usize, append: impl FnOnce(&mut Vec<u8>) -> bool) -> bool {
        let start = self.0.len();
        if !append(&mut self.0) {
            self.0.truncate(start);
            return false;
        }
        let len = (self.0.len() - start) as u64;
        let outcome = (Status::InDoubt as u64) << 56 | len << 32 | start as u64;
        self.set_word(HEAD_BYTES + place * OUTCOME_BYTES, outcome);
        self.set_head(Kind::Response, self.write_count());
        true
    }

    #[inline]
    pub fn set_status(&mut self, place: usize, status: Status) {
        self.0[HEAD_BYTES + place * OUTCOME_BYTES + 7] = status as u8;
    }

    #[inline]
    pub fn outcome(&self, place: usize) -> (Status, &[u8]) {
        let word = self.word(HEAD_BYTES + place * OUTCOME_BYTES);
        let status = [Status::Declined, Status::InDoubt, Status::Done, Status::DoneContended];
        let (start, len) = (word as u32 as usize, (word >> 32) as usize % (1 << 24));
        (status[(word >> 56) as usize], &self.0[start..start + len])
    }
}

#[test]
fn frames_come_out_of_a_stream_as_they_went_in_and_only_once_whole() {
    let mut request = Frame::new(Kind::Request, 0);
    let hashes = [KeyHash::from_bits(u64::MAX), KeyHash::from_bits(64)];
    request.push_write(hashes[0], Load::Value, b"key", |out| out.extend(b"command"));
    request.push_write(hashes[1], Load::Presence, b"", |_| {});
    request.set_time(Duration::from_millis(7));
    let mut response = Frame::response(9, 3);
    let reply = |text: &'static [u8], is_kept| {
        move |out: &mut Vec<u8>| {
            out.extend(text);
            is_kept
        }
    };
    assert!(response.push_reply(2, reply(b"last", true)));
    assert!(!response.push_reply(1, reply(b"dropped", false)));
    assert!(response.push_reply(0, reply(b"first", true)));
    response.set_status(0, Status::Done);

    let stream = [request.bytes(), response.bytes()].concat();
    assert!((0..request.bytes().len()).all(|len| Frame::take(&mut &stream[..len]).is_none()));
    let mut rest = &stream[..];
    let [request, response] = [(); 2].map(|()| Frame::take(&mut rest).unwrap());
    let seen = |write: Write| {
        (write.hash, write.load, &request.bytes()[write.key()], &request.bytes()[write.command()])
    };
    assert_eq!(
        request.writes().map(seen).collect::<Vec<_>>(),
        [
            (hashes[0], Load::Value, &b"key"[..], &b"command"[..]),
            (hashes[1], Load::Presence, b"", b"")
        ]
    );
    assert_eq!((request.kind(), request.time()), (Kind::Request, Duration::from_millis(7)));
    assert_eq!((response.kind(), response.argument(), rest.len()), (Kind::Response, 9, 0));
    assert_eq!(
        [0, 1, 2].map(|place| response.outcome(place)),
        [(Status::Done, &b"first"[..]), (Status::Declined, b""), (Status::InDoubt, b"last")]
    );
}
