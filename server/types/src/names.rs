//! What Redis calls the types, and the encodings that it would keep a value in.

use locokv_resp::parse_integer;
use locokv_store::{Encoding, Entry, ValueType};

/// The longest string that Redis keeps inside its object.
const EMBEDDED_BYTES: usize = 44;

pub fn type_name(value_type: ValueType) -> &'static str {
    match value_type {
        ValueType::String => "string",
        ValueType::Hash => "hash",
        ValueType::List => "list",
        ValueType::Set => "set",
        ValueType::SortedSet => "zset",
        ValueType::Stream => "stream",
    }
}

/// `None` if the key is absent.
pub fn encoding_name(entry: &Entry<'_>) -> Option<&'static str> {
    let (value, attributes) = (entry.value()?, entry.attributes());
    Some(match (attributes.value_type, attributes.encoding) {
        (ValueType::String, Encoding::Raw) => "raw",
        (ValueType::String, _) if entry.string_len() > EMBEDDED_BYTES => "raw",
        (ValueType::String, Encoding::Natural) if parse_integer(value).is_some() => "int",
        (ValueType::String, _) => "embstr",
        (ValueType::List, _) => "quicklist",
        (ValueType::Stream, _) => "stream",
        (ValueType::Hash | ValueType::SortedSet, Encoding::Natural) => "listpack",
        (ValueType::Set, Encoding::Natural) => "intset",
        (ValueType::Hash | ValueType::Set, _) => "hashtable",
        (ValueType::SortedSet, _) => "skiplist",
    })
}
