//! Reading one key: a first transaction that is pipelined with other keys', and any further steps.

use locokv_client::{Client, Command, Error, Reply};

use super::collection::CollectionWalk;
use super::replies::{self, exactly};
use super::stream::{self, StreamWalk};
use super::survey::Surveyed;
use crate::transfer::bytes::Bytes;
use crate::transfer::record::Record;
use crate::transfer::value::{Kind, PIECE_BYTES, Value};

pub enum Reading {
    Whole(Value),
    InSteps(Walk),
}

pub enum Walk {
    Collection(CollectionWalk),
    Stream(StreamWalk),
}

/// Makes a key's records from its elements as they are read.
pub struct Cutter {
    database: u32,
    key: Bytes,
    expires_at_ms: Option<u64>,
    pieces: u64,
    /// Held back, so that the short steps at the start of a walk share a record.
    held: Option<Value>,
}

pub fn opening_reads(Surveyed { key, kind, is_small, .. }: &Surveyed) -> Vec<Command> {
    let whole = match kind {
        Kind::String => Command::new("GET").arg(key),
        Kind::Hash => Command::new("HGETALL").arg(key),
        Kind::List => Command::new("LRANGE").arg(key).args(["0", "-1"]),
        Kind::Set => Command::new("SMEMBERS").arg(key),
        Kind::SortedSet => Command::new("ZRANGE").arg(key).args(["0", "-1", "WITHSCORES"]),
        Kind::Stream => Command::new("XRANGE").arg(key).args(["-", "+"]),
    };
    let mut reads = if *kind == Kind::Stream { stream::opening_reads(key) } else { Vec::new() };
    reads.extend(is_small.then_some(whole));
    reads
}

impl Reading {
    /// From the replies to the [`opening_reads`].
    pub fn begin(surveyed: Surveyed, mut replies: Vec<Reply>) -> Result<Self, Error> {
        let Surveyed { key, kind, length, is_small } = surveyed;
        let whole = replies.pop_if(|_| is_small);
        if kind != Kind::Stream {
            return Ok(match whole {
                Some(reply) => Self::Whole(replies::value(kind, reply)?),
                None => Self::InSteps(Walk::Collection(CollectionWalk::new(key, kind, length))),
            });
        }
        let [stream, groups] = exactly(replies)?;
        let walk = StreamWalk::new(key, stream, groups)?;
        Ok(match whole {
            Some(entries) if !walk.has_groups() => Self::Whole(walk.whole(entries)?),
            _ => Self::InSteps(Walk::Stream(walk)),
        })
    }
}

impl Walk {
    /// Some more elements, and whether they are the last.
    pub async fn step(&mut self, client: &mut Client) -> Result<(Value, bool), Error> {
        match self {
            Self::Collection(walk) => walk.step(client).await,
            Self::Stream(walk) => walk.step(client).await,
        }
    }
}

impl Cutter {
    pub fn new(database: u32, key: Bytes, expires_at_ms: Option<u64>) -> Self {
        Self { database, key, expires_at_ms, pieces: 0, held: None }
    }

    /// The records that are ready. For the last elements, none means that nothing was left of the key.
    pub fn cut(&mut self, value: Value, is_last: bool) -> Vec<Record> {
        let value = match self.held.take() {
            Some(held) => held.followed_by(value),
            None => value,
        };
        if !is_last && value.size().bytes <= PIECE_BYTES {
            self.held = Some(value);
            return Vec::new();
        } else if self.pieces == 0 && value.is_empty() {
            return Vec::new();
        }
        let mut pieces = value.into_pieces();
        self.held = pieces.pop_if(|_| !is_last);
        let mut records: Vec<_> = pieces.into_iter().map(|piece| self.record(piece)).collect();
        if let Some(record) = records.last_mut() {
            record.is_last = is_last;
        }
        records
    }

    fn record(&mut self, value: Value) -> Record {
        let Self { database, expires_at_ms, pieces: piece, .. } = *self;
        self.pieces += 1;
        Record { database, key: self.key.clone(), value, expires_at_ms, piece, is_last: false }
    }
}
