//! What a command must answer. Replies are read without the decoder, which would be the bottleneck.

use std::io;

use redis_protocol::resp2::decode::decode;
use redis_protocol::resp2::types::OwnedFrame;

use super::member::{Member, NUMBERS};
use super::request::Data;
use crate::record::is_valid;
use crate::report::Counts;

#[derive(Clone, Copy)]
pub enum Expected {
    Ok,
    Integer(u32),
    AtLeast(u32),
    Below(u32),
    ValueOf(Member),
    ScoreOf(Member),
    /// Any member of the key.
    Member,
    StreamId,
    Word([u8; 8]),
}

impl Expected {
    /// Checks the first reply of `input`, and gives its length. `None` if it is not whole yet.
    pub fn check(
        self,
        input: &[u8],
        data: &Data,
        key: u32,
        counts: &mut Counts,
    ) -> io::Result<Option<usize>> {
        if let Some((reply, len)) = read(input)
            && self.is_met_by(reply, data, key)
        {
            return Ok(Some(len));
        }
        let decoded = decode(input)
            .map_err(|_| io::Error::other("the answer is not in the Redis protocol"))?;
        let Some((frame, len)) = decoded else { return Ok(None) };
        match frame {
            OwnedFrame::Error(text) => counts.refused(&text),
            OwnedFrame::Null => counts.missing(data.key_name(key)),
            _ => counts.wrong(data.key_name(key)),
        }
        Ok(Some(len))
    }

    fn is_met_by(self, reply: Reply<'_>, data: &Data, key: u32) -> bool {
        match (self, reply) {
            (Self::Ok, Reply::Ok) => true,
            (Self::Integer(wanted), Reply::Integer(number)) => number == wanted,
            (Self::AtLeast(least), Reply::Integer(number)) => number >= least,
            (Self::Below(limit), Reply::Integer(number)) => number < limit,
            (Self::ValueOf(member), Reply::Bulk(value)) => is_valid(member.check(), value),
            (Self::ScoreOf(member), Reply::Bulk(text)) => {
                parse(text).is_some_and(|score| member.score(score) == score)
            }
            (Self::Member, Reply::Bulk(text)) if data.has_integers => {
                parse::<u32>(text).is_some_and(|number| number < NUMBERS)
            }
            (Self::Member, Reply::Bulk(text)) => Member::is_of(key, text),
            (Self::StreamId, Reply::Bulk(id)) => id
                .split(|&byte| byte == b'-')
                .map(|part| parse::<u64>(part).is_some())
                .eq([true; 2]),
            (Self::Word(word), Reply::Bulk(bytes)) => bytes == word,
            _ => false,
        }
    }
}

enum Reply<'a> {
    Ok,
    Integer(u32),
    Bulk(&'a [u8]),
}

/// The first reply and its length, if it is whole and of a kind that can be right.
fn read(input: &[u8]) -> Option<(Reply<'_>, usize)> {
    let line_len = input.iter().position(|&byte| byte == b'\n')? + 1;
    match input[..line_len].strip_suffix(b"\r\n")? {
        b"+OK" => Some((Reply::Ok, line_len)),
        [b':', digits @ ..] => Some((Reply::Integer(parse(digits)?), line_len)),
        [b'$', digits @ ..] => {
            let len = line_len + parse::<u32>(digits)? as usize + 2;
            Some((Reply::Bulk(input.get(line_len..len)?.strip_suffix(b"\r\n")?), len))
        }
        _ => None,
    }
}

fn parse<T: TryFrom<u64>>(digits: &[u8]) -> Option<T> {
    let number = digits.iter().try_fold(0u64, |number, &digit| {
        number.checked_mul(10)?.checked_add(char::from(digit).to_digit(10)?.into())
    });
    number.filter(|_| !digits.is_empty())?.try_into().ok()
}
