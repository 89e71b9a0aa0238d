//! Replies as text.

use base64::prelude::{BASE64_STANDARD, Engine};
use locokv_client::Reply;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Raw,
    People,
    Json,
}

/// Bytes in JSON: a string if they are UTF-8, and otherwise `{"base64": "..."}`.
#[derive(Deserialize, Serialize)]
#[serde(untagged, expecting = "a key or a value is neither a string nor {\"base64\": ...}")]
pub enum JsonBytes {
    Text(String),
    Binary { base64: String },
}

impl Style {
    /// With the end of its line.
    pub fn render(self, reply: &Reply) -> Vec<u8> {
        match self {
            Self::Raw => raw(reply),
            Self::People => (for_people(reply) + "\n").into(),
            Self::Json => json_line(&as_json(reply)).into(),
        }
    }
}

impl JsonBytes {
    pub fn new(bytes: Vec<u8>) -> Self {
        String::from_utf8(bytes).map_or_else(
            |error| Self::Binary { base64: BASE64_STANDARD.encode(error.as_bytes()) },
            Self::Text,
        )
    }

    pub fn into_bytes(self) -> Result<Vec<u8>, base64::DecodeError> {
        match self {
            Self::Text(text) => Ok(text.into()),
            Self::Binary { base64 } => BASE64_STANDARD.decode(base64),
        }
    }
}

/// JSON lets some control characters through that a terminal would obey. They are escaped as well.
pub fn json_line(value: &impl Serialize) -> String {
    let mut line = String::new();
    for character in serde_json::to_string(value).expect("it is plain data").chars() {
        if character.is_control() {
            line += &format!("\\u{:04x}", u32::from(character));
        } else {
            line.push(character);
        }
    }
    line + "\n"
}

fn as_json(reply: &Reply) -> Value {
    match reply {
        Reply::Bulk(bytes) => json!(JsonBytes::new(bytes.clone())),
        Reply::Status(text) => json!(text),
        Reply::Error(text) => json!({ "error": text }),
        Reply::Integer(value) => json!(value),
        Reply::Array(items) => items.iter().map(as_json).collect(),
        _ => Value::Null,
    }
}

/// For a pipe: each value's own bytes, on a line.
fn raw(reply: &Reply) -> Vec<u8> {
    let mut bytes = match reply {
        Reply::Array(items) => return items.iter().flat_map(raw).collect(),
        Reply::Bulk(bytes) => bytes.clone(),
        Reply::Status(text) | Reply::Error(text) => text.clone().into(),
        Reply::Integer(value) => value.to_string().into(),
        _ => Vec::new(),
    };
    bytes.push(b'\n');
    bytes
}

/// For a terminal, which no value may drive.
fn for_people(reply: &Reply) -> String {
    match reply {
        Reply::Bulk(bytes) => format!("\"{}\"", bytes.escape_ascii()),
        Reply::Status(text) => printable(text),
        Reply::Error(text) => format!("(error) {}", printable(text)),
        Reply::Integer(value) => format!("(integer) {value}"),
        Reply::Array(items) if items.is_empty() => "(empty array)".into(),
        Reply::Array(items) => {
            let width = items.len().to_string().len();
            let indent = format!("\n{:1$}", "", width + 2);
            let line = |(item, number)| {
                format!("{number:width$}) {}", for_people(item).replace('\n', &indent))
            };
            items.iter().zip(1usize..).map(line).collect::<Vec<_>>().join("\n")
        }
        _ => "(nil)".into(),
    }
}

pub fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_escaped_for_people_and_exact_for_pipes() {
        let reply = Reply::Array(vec![
            Reply::Bulk(b"\x1b[2J".to_vec()),
            Reply::Array(vec![Reply::Nil, Reply::Integer(7)]),
        ]);
        assert_eq!(for_people(&reply), "1) \"\\x1b[2J\"\n2) 1) (nil)\n   2) (integer) 7");
        assert_eq!(raw(&reply), b"\x1b[2J\n\n7\n");
    }

    #[test]
    fn json_keeps_every_byte_and_drives_no_terminal() {
        let reply = Reply::Array(vec![
            Reply::Bulk("é\x1b\u{9b}".into()),
            Reply::Bulk(vec![255]),
            Reply::Nil,
        ]);
        assert_eq!(
            Style::Json.render(&reply),
            "[\"é\\u001b\\u009b\",{\"base64\":\"/w==\"},null]\n".as_bytes()
        );
    }
}
