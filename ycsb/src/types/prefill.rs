//! The commands that build a key: a DEL, and then its members in batches.

use super::member::Member;
use super::reply::Expected;
use super::request::Data;
use crate::options::{DataType, Options};

/// Each string has the same bytes in every run, so that any part of it can be checked.
pub const STRING_NONCE: u64 = 0;
/// The one field of a stream's entries.
pub const STREAM_FIELD: &str = "field";

const BATCH_MEMBERS: u32 = 100;

pub fn commands_a_key(options: &Options) -> u32 {
    match options.data_type() {
        None => 1,
        Some(DataType::String) => 2,
        Some(DataType::Stream) => 1 + options.members,
        Some(_) => 1 + options.members.div_ceil(BATCH_MEMBERS),
    }
}

/// Writes the command that is number `step` of those for `key`.
pub fn push(
    data: &Data,
    out: &mut Vec<u8>,
    key: u32,
    step: u32,
    mut nonce: impl FnMut() -> u64,
) -> Expected {
    let Some(step) = step.checked_sub(1) else {
        data.request(out, "DEL", key, 0);
        return Expected::Below(2);
    };
    let (name, arguments_each) = match data.data_type {
        DataType::String => {
            data.request(out, "SET", key, 1).value(key, STRING_NONCE);
            return Expected::Ok;
        }
        DataType::Stream => {
            let member = Member::new(key, step);
            data.request(out, "XADD", key, 3).word("*").word(STREAM_FIELD).member(member);
            return Expected::StreamId;
        }
        DataType::Hash => ("HSET", 2),
        DataType::Zset => ("ZADD", 2),
        DataType::Set => ("SADD", 1),
        DataType::List => ("RPUSH", 1),
    };
    let (first, end) = (step * BATCH_MEMBERS, data.members.min((step + 1) * BATCH_MEMBERS));
    let mut request = data.request(out, name, key, (end - first) * arguments_each);
    for member in (first..end).map(|number| Member::new(key, number)) {
        match data.data_type {
            DataType::Hash => request.member(member).value(member.check(), nonce()),
            DataType::Zset => request.number(member.score(nonce())).member(member),
            _ => request.member(member),
        };
    }
    Expected::Integer(if data.data_type == DataType::List { end } else { end - first })
}
