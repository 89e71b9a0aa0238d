//! Concurrent histories over a few keys, and the model that they must be linearizable against.

use porcupine_rs::Model;
use rand::Rng;
use rand::seq::IndexedRandom;

pub const KEYS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Value {
    Number(i64),
    /// Its id, repeated to its length. No two writes use one id.
    Blob {
        id: u32,
        len: u32,
    },
    /// Bytes that nobody wrote.
    Garbage,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Input {
    Get(Vec<usize>),
    Set(Vec<usize>, Value),
    Delete(Vec<usize>),
    Incr(usize),
    FlushAll,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Done,
    Values(Vec<Option<Value>>),
    Integer(i64),
    NotANumber,
    /// An error, which must have changed nothing.
    Refused,
    /// No answer. Such an operation never returns, so it may take effect after all others.
    Unknown,
}

/// What a history is made of.
#[derive(Clone, Copy, Debug)]
pub enum Mix {
    /// Single keys that come and go, and values that grow and shrink.
    Churn,
    /// Long values of one length, overwritten in place.
    Overwrites,
    /// One counter.
    Counters,
    /// Commands on several keys.
    MultiKey,
    /// All of those, and flushes.
    Everything,
}

#[derive(Clone)]
pub struct Keyspace;

impl Model for Keyspace {
    type State = [Option<Value>; KEYS];
    type Op = (Input, Output);
    type Metadata = ();

    fn init() -> Self::State {
        [None; KEYS]
    }

    fn step(state: &Self::State, (input, output): &Self::Op) -> (bool, Self::State) {
        if *output == Output::Refused {
            return (true, *state);
        }
        let mut state = *state;
        let expected = match *input {
            Input::Get(ref keys) => Output::Values(keys.iter().map(|&key| state[key]).collect()),
            Input::Set(ref keys, value) => {
                keys.iter().for_each(|&key| state[key] = Some(value));
                Output::Done
            }
            Input::Delete(ref keys) => {
                Output::Integer(keys.iter().filter_map(|&key| state[key].take()).count() as i64)
            }
            Input::Incr(key) => match state[key].get_or_insert(Value::Number(0)) {
                Value::Number(number) => {
                    *number += 1;
                    Output::Integer(*number)
                }
                _ => Output::NotANumber,
            },
            Input::FlushAll => {
                state = Self::init();
                Output::Done
            }
        };
        (expected == *output || *output == Output::Unknown, state)
    }
}

impl Value {
    pub fn to_bytes(self) -> Vec<u8> {
        match self {
            Self::Number(number) => number.to_string().into(),
            Self::Blob { id, len } => format!("#{id:07x}").repeat(len as usize / 8).into(),
            Self::Garbage => unreachable!("nobody writes garbage"),
        }
    }

    pub fn from_bytes(bytes: &[u8]) -> Self {
        let parse = || {
            let text = str::from_utf8(bytes).ok()?;
            let value = match text.strip_prefix('#') {
                Some(rest) => Self::Blob {
                    id: u32::from_str_radix(rest.get(..7)?, 16).ok()?,
                    len: bytes.len() as u32,
                },
                None => Self::Number(text.parse().ok()?),
            };
            (value.to_bytes() == bytes).then_some(value)
        };
        parse().unwrap_or(Self::Garbage)
    }
}

impl Mix {
    pub const ALL: [Self; 5] =
        [Self::Churn, Self::Overwrites, Self::Counters, Self::MultiKey, Self::Everything];

    /// An operation, whose value has the given id if it has one. `long` is a long value's length.
    pub fn draw(self, random: &mut impl Rng, id: u32, long: u32) -> Input {
        let key = random.random_range(0..KEYS);
        let several: Vec<_> =
            (0..random.random_range(2..=KEYS)).map(|offset| (key + offset) % KEYS).collect();
        let blob = Value::Blob { id, len: *[8, 8, 40, 600, long].choose(random).unwrap() };
        match (self, random.random_range(0..20)) {
            (Self::Churn, 0..9) => Input::Get(vec![key]),
            (Self::Churn, 9..13) => Input::Set(vec![key], blob),
            (Self::Churn, 13) => Input::Set(vec![key], Value::Number(i64::from(id) * 1000)),
            (Self::Churn, 14..17) => Input::Delete(vec![key]),
            (Self::Churn, _) => Input::Incr(key),
            (Self::Overwrites, 0..10) => Input::Get(vec![0]),
            (Self::Overwrites, _) => Input::Set(vec![0], Value::Blob { id, len: long }),
            (Self::Counters, 0..8) => Input::Get(vec![0]),
            (Self::Counters, _) => Input::Incr(0),
            (Self::MultiKey, 0..5) => Input::Get(vec![key]),
            (Self::MultiKey, 5..11) => Input::Get(several),
            (Self::MultiKey, 11..14) => Input::Set(several, blob),
            (Self::MultiKey, 14..19) => Input::Set(several, Value::Blob { id, len: long }),
            (Self::MultiKey, _) => Input::Delete(several),
            (Self::Everything, 0) => Input::FlushAll,
            (Self::Everything, 1..10) => Self::Churn.draw(random, id, long),
            (Self::Everything, _) => Self::MultiKey.draw(random, id, long),
        }
    }
}
