//! Each workload's commands.
//!
//! Every write changes its key, and all but APPEND leave its size steady. So SADD, LPUSH and SETBIT
//! are each followed by a command that undoes them. The connections never add the same member or
//! flip the same bit, so each knows what its replies must be.

use super::member::{Member, NUMBERS};
use super::prefill::{STREAM_FIELD, STRING_NONCE};
use super::reply::Expected;
use super::request::Data;
use crate::options::{Options, Workload};
use crate::record::word_at;
use crate::workload::scramble;

/// EXPIRE gives a key one to two times this long, so that none expires during a run.
const LIFE_SECONDS: u64 = 1_000_000;

/// A write that is yet to be undone.
#[derive(Clone, Copy)]
pub struct Undo {
    pub key: u32,
    /// The member's number, or the bit's offset.
    place: u32,
}

pub struct Measured {
    workload: Workload,
    connection: u32,
    connections: u32,
    turn: u64,
}

impl Measured {
    pub fn new(options: &Options, connection: usize) -> Self {
        Self {
            workload: options.workload,
            connection: connection as u32,
            connections: options.connections.into(),
            turn: rand::random::<u32>().into(),
        }
    }

    /// `choice` picks the member or the offset, and `nonce` what is written.
    pub fn push(
        &mut self,
        data: &Data,
        out: &mut Vec<u8>,
        key: u32,
        choice: u32,
        nonce: u64,
    ) -> (Expected, Option<Undo>) {
        let below = |limit: u32| ((u64::from(choice) * u64::from(limit)) >> 32) as u32;
        let member = Member::new(key, below(data.members));
        let bytes = data.values.len() as u32;
        let bits = bytes.saturating_mul(8);
        let mut undo = None;
        let expected = match self.workload {
            Workload::Hget => {
                data.request(out, "HGET", key, 1).member(member);
                Expected::ValueOf(member)
            }
            Workload::Hset => {
                data.request(out, "HSET", key, 2).member(member).value(member.check(), nonce);
                Expected::Integer(0)
            }
            Workload::Sismember => {
                data.request(out, "SISMEMBER", key, 1).member(member);
                Expected::Integer(1)
            }
            Workload::Sadd => {
                let place = data.members + self.own_number_below(NUMBERS - data.members);
                data.request(out, "SADD", key, 1).member(Member::new(key, place));
                undo = Some(Undo { key, place });
                Expected::Integer(1)
            }
            Workload::Zscore => {
                data.request(out, "ZSCORE", key, 1).member(member);
                Expected::ScoreOf(member)
            }
            Workload::Zrank => {
                data.request(out, "ZRANK", key, 1).member(member);
                Expected::Below(data.members)
            }
            Workload::Zadd => {
                let mut request = data.request(out, "ZADD", key, 4);
                request.word("XX").word("CH").number(member.score(nonce)).member(member);
                Expected::Integer(1)
            }
            Workload::Lindex => {
                data.request(out, "LINDEX", key, 1).number(below(data.members));
                Expected::Member
            }
            Workload::Lpush => {
                data.request(out, "LPUSH", key, 1).member(Member::new(key, nonce as u32));
                undo = Some(Undo { key, place: 0 });
                Expected::AtLeast(data.members + 1)
            }
            Workload::Xadd => {
                let mut request = data.request(out, "XADD", key, 5);
                request.word("MAXLEN").number(data.members);
                request.word("*").word(STREAM_FIELD).member(member);
                Expected::StreamId
            }
            Workload::Append => {
                data.request(out, "APPEND", key, 1).word("+");
                Expected::AtLeast(bytes + 1)
            }
            Workload::Getrange => {
                let word = below(bytes / 8);
                data.request(out, "GETRANGE", key, 2).number(word * 8).number(word * 8 + 7);
                Expected::Word(word_at(key, STRING_NONCE, data.values.len(), word))
            }
            Workload::Getbit => {
                data.request(out, "GETBIT", key, 1).number(below(bits));
                Expected::Integer(prefilled_bit(data, key, below(bits)))
            }
            Workload::Setbit => {
                let place = scramble(self.own_number_below(bits), bits);
                let bit = prefilled_bit(data, key, place);
                data.request(out, "SETBIT", key, 2).number(place).number(1 - bit);
                undo = Some(Undo { key, place });
                Expected::Integer(bit)
            }
            Workload::Expire => {
                data.request(out, "EXPIRE", key, 1).number(LIFE_SECONDS + nonce % LIFE_SECONDS);
                Expected::Integer(1)
            }
            other => unreachable!("{other:?} has no data type"),
        };
        (expected, undo)
    }

    pub fn push_undo(&self, data: &Data, out: &mut Vec<u8>, Undo { key, place }: Undo) -> Expected {
        match self.workload {
            Workload::Sadd => {
                data.request(out, "SREM", key, 1).member(Member::new(key, place));
                Expected::Integer(1)
            }
            Workload::Lpush => {
                data.request(out, "RPOP", key, 0);
                Expected::Member
            }
            Workload::Setbit => {
                let bit = prefilled_bit(data, key, place);
                data.request(out, "SETBIT", key, 2).number(place).number(bit);
                Expected::Integer(1 - bit)
            }
            other => unreachable!("{other:?} leaves nothing to undo"),
        }
    }

    /// The next of the numbers that are this connection's alone.
    fn own_number_below(&mut self, limit: u32) -> u32 {
        self.turn += 1;
        (self.turn % u64::from(limit / self.connections)) as u32 * self.connections
            + self.connection
    }
}

fn prefilled_bit(data: &Data, key: u32, offset: u32) -> u32 {
    let word = word_at(key, STRING_NONCE, data.values.len(), offset / 64);
    (u64::from_be_bytes(word) >> (63 - offset % 64)) as u32 & 1
}
