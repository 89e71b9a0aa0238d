//! The `cjson` library: `encode`, `decode` and `null`.

use std::fmt;
use std::rc::Rc;

use locokv_resp::format_double;
use mlua::{Lua, LuaString, Table, Value};
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use crate::bounds::Bounds;
use crate::convert::number;

const MAX_DEPTH: usize = 128;
const NUMBER_DIGITS: usize = 14;

pub(crate) fn library(lua: &Lua, bounds: Rc<Bounds>) -> mlua::Result<Table> {
    let (library, for_decode) = (lua.create_table()?, bounds.clone());
    let encode = move |lua: &Lua, value: Value| {
        let mut out = Vec::new();
        encode(&value, 0, &mut out, &bounds)?;
        lua.create_string(out)
    };
    let decode = move |lua: &Lua, text: LuaString| {
        let bytes = text.as_bytes();
        let mut input = serde_json::Deserializer::from_slice(&bytes);
        let value = Decoder(lua, &for_decode)
            .deserialize(&mut input)
            .and_then(|value| input.end().map(|()| value));
        value.map_err(|problem| mlua::Error::runtime(format_args!("invalid JSON: {problem}")))
    };
    library.set("encode", lua.create_function(encode)?)?;
    library.set("decode", lua.create_function(decode)?)?;
    library.set("null", Value::NULL)?;
    Ok(library)
}

fn encode(value: &Value, depth: usize, out: &mut Vec<u8>, bounds: &Bounds) -> mlua::Result<()> {
    bounds.check_with(out.len())?;
    let refuse = |why: &str| {
        Err(mlua::Error::runtime(format_args!("Cannot serialise {}: {why}", value.type_name())))
    };
    match (value, number(value)) {
        (_, Some(number)) if number.is_finite() => {
            out.extend(format_double(number, NUMBER_DIGITS).bytes())
        }
        (_, Some(_)) => return refuse("must not be NaN or Inf"),
        (Value::Boolean(truth), _) => out.extend(truth.to_string().bytes()),
        (Value::String(text), _) => encode_string(&text.as_bytes(), out),
        (Value::Table(_), _) if depth == MAX_DEPTH => return refuse("excessive nesting"),
        (Value::Table(table), _) => return encode_table(table, depth + 1, out, bounds),
        _ if value.is_nil() || value.is_null() => out.extend(b"null"),
        _ => return refuse("type not supported"),
    }
    Ok(())
}

/// A table whose keys are all positive integers is an array, unless it is empty.
fn encode_table(
    table: &Table,
    depth: usize,
    out: &mut Vec<u8>,
    bounds: &Bounds,
) -> mlua::Result<()> {
    let (mut highest, mut count) = (Some(0), 0);
    table.for_each(|key: Value, _: Value| {
        (highest, count) = (
            highest
                .zip(key.as_integer().filter(|&index| index > 0))
                .map(|(highest, index)| index.max(highest)),
            count + 1,
        );
        Ok(())
    })?;
    let (start, brackets) = (out.len(), if highest > Some(0) { b"[]" } else { b"{}" });
    let separate = |out: &mut Vec<u8>| out.extend((out.len() > start + 1).then_some(b','));
    out.push(brackets[0]);
    match highest {
        Some(len @ 11..) if len > 2 * count => {
            return Err(mlua::Error::runtime("Cannot serialise table: excessively sparse array"));
        }
        Some(len) => (1..=len).try_for_each(|index| {
            separate(out);
            encode(&table.raw_get(index)?, depth, out, bounds)
        })?,
        None => table.for_each(|key: Value, value: Value| {
            separate(out);
            match (&key, number(&key)) {
                (Value::String(text), _) => encode_string(&text.as_bytes(), out),
                (_, Some(number)) => {
                    encode_string(format_double(number, NUMBER_DIGITS).as_bytes(), out)
                }
                _ => {
                    return Err(mlua::Error::runtime(
                        "Cannot serialise table: table key must be a number or string",
                    ));
                }
            }
            out.push(b':');
            encode(&value, depth, out, bounds)
        })?,
    }
    out.push(brackets[1]);
    Ok(())
}

/// Bytes above ASCII pass as they are, UTF-8 or not.
fn encode_string(text: &[u8], out: &mut Vec<u8>) {
    let needs_escape = |byte: &u8| matches!(byte, b'"' | b'\\' | b'/') || byte.is_ascii_control();
    out.push(b'"');
    let mut rest = text;
    while let Some(at) = rest.iter().position(needs_escape) {
        let byte = rest[at];
        out.extend_from_slice(&rest[..at]);
        match b"\"\\/\x08\x0c\n\r\t".iter().position(|&special| special == byte) {
            Some(place) => out.extend([b'\\', b"\"\\/bfnrt"[place]]),
            None => out.extend(format!("\\u{byte:04x}").bytes()),
        }
        rest = &rest[at + 1..];
    }
    out.extend_from_slice(rest);
    out.push(b'"');
}

/// Builds Lua values directly, so that they count against the script's memory.
#[derive(Clone, Copy)]
struct Decoder<'a>(&'a Lua, &'a Bounds);

impl Decoder<'_> {
    fn made<T, E: de::Error>(self, made: mlua::Result<T>) -> Result<T, E> {
        let bytes = if matches!(made, Err(mlua::Error::MemoryError(_))) { usize::MAX } else { 0 };
        self.1.check_with(bytes).and(made).map_err(E::custom)
    }
}

impl<'de> DeserializeSeed<'de> for Decoder<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Decoder<'_> {
    type Value = Value;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::NULL)
    }

    fn visit_bool<E>(self, truth: bool) -> Result<Value, E> {
        Ok(Value::Boolean(truth))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(Value::Number(number as f64))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(Value::Number(number))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        self.made(self.0.create_string(text).map(Value::String))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let table = self.made(self.0.create_table())?;
        while let Some(item) = items.next_element_seed(self)? {
            self.made(table.raw_push(item))?;
        }
        Ok(Value::Table(table))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let table = self.made(self.0.create_table())?;
        while let Some((key, value)) = entries.next_entry_seed(self, self)? {
            self.made(table.raw_set(key, value))?;
        }
        Ok(Value::Table(table))
    }
}
