//! What a key holds, or a piece of it.

use locokv_client::{Error, FromReply, Reply};
use serde::{Deserialize, Serialize};

use super::bytes::Bytes;
use super::stream::Item;

/// A piece has at most this [size](Size), unless it is a single element.
pub const PIECE_BYTES: usize = 256 << 10;
/// Counted for each string, so that a bound on bytes also bounds the number of short ones.
const OVERHEAD_BYTES: usize = 32;

pub enum Value {
    String(Bytes),
    Hash(Vec<(Bytes, Bytes)>),
    List(Vec<Bytes>),
    Set(Vec<Bytes>),
    SortedSet(Vec<(Bytes, Score)>),
    Stream(Vec<Item>),
    /// The key vanished while it was read, so its earlier pieces are void.
    Gone,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    String,
    Hash,
    List,
    Set,
    SortedSet,
    Stream,
}

/// The server's own text, which is exact, and can say `inf` where a JSON number cannot.
#[derive(Deserialize, Serialize)]
#[serde(try_from = "String")]
pub struct Score(pub String);

#[derive(Clone, Copy, Default)]
pub struct Size {
    /// Of all strings, with their overhead.
    pub bytes: usize,
    pub longest_bytes: usize,
}

impl Value {
    pub fn kind(&self) -> Option<Kind> {
        match self {
            Self::String(_) => Some(Kind::String),
            Self::Hash(_) => Some(Kind::Hash),
            Self::List(_) => Some(Kind::List),
            Self::Set(_) => Some(Kind::Set),
            Self::SortedSet(_) => Some(Kind::SortedSet),
            Self::Stream(_) => Some(Kind::Stream),
            Self::Gone => None,
        }
    }

    pub fn size(&self) -> Size {
        match self {
            Self::String(bytes) => bytes.size(),
            Self::Hash(pairs) => pairs.size(),
            Self::List(members) | Self::Set(members) => members.size(),
            Self::SortedSet(pairs) => pairs.size(),
            Self::Stream(items) => items.size(),
            Self::Gone => Size::default(),
        }
    }

    /// Whether it has no element. An empty string is one.
    pub fn is_empty(&self) -> bool {
        self.size().bytes == 0
    }

    /// The elements of both. A key that is gone has none.
    pub fn followed_by(mut self, next: Self) -> Self {
        match (&mut self, next) {
            (Self::Hash(own), Self::Hash(more)) => own.extend(more),
            (Self::List(own), Self::List(more)) | (Self::Set(own), Self::Set(more)) => {
                own.extend(more)
            }
            (Self::SortedSet(own), Self::SortedSet(more)) => own.extend(more),
            (Self::Stream(own), Self::Stream(more)) => own.extend(more),
            (_, Self::Gone) => return Self::Gone,
            _ => unreachable!("a key's pieces are of one kind"),
        }
        self
    }

    /// At least one piece.
    pub fn into_pieces(self) -> Vec<Self> {
        match self {
            Self::Hash(pairs) => cut(pairs, Self::Hash),
            Self::List(members) => cut(members, Self::List),
            Self::Set(members) => cut(members, Self::Set),
            Self::SortedSet(pairs) => cut(pairs, Self::SortedSet),
            Self::Stream(items) => cut(items, Self::Stream),
            Self::String(_) | Self::Gone => vec![self],
        }
    }
}

impl Kind {
    /// By the name that `TYPE` gives.
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "string" => Some(Self::String),
            "hash" => Some(Self::Hash),
            "list" => Some(Self::List),
            "set" => Some(Self::Set),
            "zset" => Some(Self::SortedSet),
            "stream" => Some(Self::Stream),
            _ => None,
        }
    }

    pub fn length_command(self) -> &'static str {
        match self {
            Self::String => "STRLEN",
            Self::Hash => "HLEN",
            Self::List => "LLEN",
            Self::Set => "SCARD",
            Self::SortedSet => "ZCARD",
            Self::Stream => "XLEN",
        }
    }
}

impl TryFrom<String> for Score {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_number = text.parse::<f64>().is_ok_and(|score| !score.is_nan());
        is_number.then_some(Self(text)).ok_or("a score is not a number")
    }
}

impl FromReply for Score {
    fn from_reply(reply: Reply) -> Result<Self, Error> {
        reply.parse().map(Self)
    }
}

impl Size {
    fn of_string(bytes: usize) -> Self {
        Self { bytes: bytes + OVERHEAD_BYTES, longest_bytes: bytes }
    }

    fn and(self, other: &impl Measured) -> Self {
        let Self { bytes, longest_bytes } = other.size();
        Self { bytes: self.bytes + bytes, longest_bytes: self.longest_bytes.max(longest_bytes) }
    }
}

trait Measured {
    fn size(&self) -> Size;
}

impl Measured for Bytes {
    fn size(&self) -> Size {
        Size::of_string(self.0.len())
    }
}

impl Measured for Score {
    fn size(&self) -> Size {
        Size::of_string(self.0.len())
    }
}

impl<Second: Measured> Measured for (Bytes, Second) {
    fn size(&self) -> Size {
        self.0.size().and(&self.1)
    }
}

impl<Element: Measured> Measured for Vec<Element> {
    fn size(&self) -> Size {
        self.iter().fold(Size::default(), Size::and)
    }
}

impl Measured for Item {
    fn size(&self) -> Size {
        let numbers = Size::of_string(OVERHEAD_BYTES);
        match self {
            Self::Group { name, .. } => numbers.and(name),
            Self::Consumer { group, name } => numbers.and(group).and(name),
            Self::Entry { fields, pending, .. } => (pending.iter())
                .fold(numbers.and(fields), |size, each| size.and(&each.group).and(&each.consumer)),
            Self::End { .. } => numbers,
        }
    }
}

fn cut<Element: Measured>(elements: Vec<Element>, wrap: fn(Vec<Element>) -> Value) -> Vec<Value> {
    let (mut pieces, mut piece, mut bytes) = (Vec::new(), Vec::new(), 0);
    for element in elements {
        let more_bytes = element.size().bytes;
        if bytes > 0 && bytes + more_bytes > PIECE_BYTES {
            pieces.push(wrap(std::mem::take(&mut piece)));
            bytes = 0;
        }
        bytes += more_bytes;
        piece.push(element);
    }
    pieces.push(wrap(piece));
    pieces
}
