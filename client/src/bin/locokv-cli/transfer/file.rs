//! The export file: a line of JSON for each key, between a head and a tail that shows it whole.
//!
//! ```text
//! {"locokv_export":1,"about_keys":2}
//! {"db":0,"key":"greeting","value":"hello"}
//! {"db":1,"key":"bytes","value":{"base64":"/w=="},"expires_at_ms":1800000000000}
//! {"exported_keys":2}
//! ```

use std::io::{self, BufRead, Read, Write};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::record::{BATCH_BYTES, Record};
use crate::format::{JsonBytes, json_line};

const VERSION: u32 = 1;
const BATCH_KEYS: usize = 1000;
/// Six bytes for each of the longest value, if all are escaped, and its key.
const MAX_LINE_BYTES: u64 = 4 << 30;
const MAX_HEAD_BYTES: u64 = 4 << 10;

#[derive(Deserialize, Serialize)]
struct Head {
    locokv_export: u32,
    /// For the progress bar.
    #[serde(default)]
    about_keys: u64,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Line {
    db: u32,
    key: JsonBytes,
    value: JsonBytes,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at_ms: Option<u64>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Tail {
    exported_keys: u64,
}

pub struct Writer<Output> {
    output: Output,
    keys: u64,
}

pub struct Reader<'a> {
    pub expected: u64,
    input: Box<dyn BufRead + 'a>,
    line: Vec<u8>,
    line_number: u64,
    keys: u64,
    /// How the file has ended. The keys before that are given first.
    end: Option<Result<(), String>>,
}

impl<Output: Write> Writer<Output> {
    pub fn start(mut output: Output, about_keys: u64) -> io::Result<Self> {
        output.write_all(json_line(&Head { locokv_export: VERSION, about_keys }).as_bytes())?;
        Ok(Self { output, keys: 0 })
    }

    pub fn add(
        &mut self,
        Record { database, key, value, expires_at_ms }: Record,
    ) -> io::Result<()> {
        self.keys += 1;
        let line = Line {
            db: database,
            key: JsonBytes::new(key),
            value: JsonBytes::new(value),
            expires_at_ms,
        };
        self.output.write_all(json_line(&line).as_bytes())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.output.write_all(json_line(&Tail { exported_keys: self.keys }).as_bytes())?;
        self.output.flush()
    }
}

impl<'a> Reader<'a> {
    pub fn start(input: impl BufRead + 'a) -> Result<Self, String> {
        let input = locokv_text::decode(input).map_err(unreadable)?;
        let mut reader =
            Self { expected: 0, input, line: Vec::new(), line_number: 0, keys: 0, end: None };
        if !reader.advance(MAX_HEAD_BYTES)? {
            return Err("the file is empty".into());
        }
        let head: Head = reader
            .parse()
            .map_err(|problem| format!("this is not what `locokv-cli export` writes: {problem}"))?;
        if head.locokv_export != VERSION {
            return Err(format!(
                "the file has format {}, and this program reads {VERSION}. Use a later release",
                head.locokv_export
            ));
        }
        Ok(Self { expected: head.about_keys, ..reader })
    }

    pub fn next_batch(&mut self) -> Result<Option<Vec<Record>>, String> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while self.end.is_none() && records.len() < BATCH_KEYS && bytes < BATCH_BYTES {
            match self.next_record() {
                Ok(Some(record)) => bytes += records.push_mut(record).value.len(),
                end => self.end = Some(end.map(drop)),
            }
        }
        match self.end.clone() {
            Some(end) if records.is_empty() => end.map(|()| None),
            _ => Ok(Some(records)),
        }
    }

    fn next_record(&mut self) -> Result<Option<Record>, String> {
        if !self.advance(MAX_LINE_BYTES)? {
            return Err("the file is cut short: its last line is missing".into());
        }
        let Line { db, key, value, expires_at_ms } = match self.parse() {
            Ok(line) => line,
            Err(problem) => {
                return self.check_tail(self.parse().map_err(|_| problem)?).map(|()| None);
            }
        };
        let bytes = |given: JsonBytes| {
            given.into_bytes().map_err(|cause| format!("line {}: {cause}", self.line_number))
        };
        let record = Record { database: db, key: bytes(key)?, value: bytes(value)?, expires_at_ms };
        self.keys += 1;
        Ok(Some(record))
    }

    fn check_tail(&mut self, Tail { exported_keys }: Tail) -> Result<(), String> {
        if exported_keys != self.keys {
            Err(format!("the file has {} keys, but its last line says {exported_keys}", self.keys))
        } else if self.advance(MAX_HEAD_BYTES)? {
            Err(format!(
                "line {} comes after the end. Import one export at a time",
                self.line_number
            ))
        } else {
            Ok(())
        }
    }

    /// Reads the next line that is not blank, and gives whether there is one.
    fn advance(&mut self, most_bytes: u64) -> Result<bool, String> {
        loop {
            self.line.clear();
            self.line_number += 1;
            let read = self.input.by_ref().take(most_bytes).read_until(b'\n', &mut self.line);
            if read.map_err(unreadable)? == 0 || !self.line.trim_ascii().is_empty() {
                return Ok(!self.line.is_empty());
            }
        }
    }

    fn parse<T: DeserializeOwned>(&self) -> Result<T, String> {
        let (line, number) = (self.line.trim_ascii(), self.line_number);
        serde_json::from_slice(line).map_err(|cause| {
            if str::from_utf8(line).is_err_and(|error| error.error_len().is_some()) {
                return format!("line {number} is not Unicode text. Save the file as UTF-8");
            } else if line.contains(&b'\r') {
                return format!("line {number} ends in CR alone. Save the file with LF or CRLF");
            }
            format!("line {number}: {}", cause.to_string().replace(" at line 1 ", " at "))
        })
    }
}

fn unreadable(cause: io::Error) -> String {
    format!("cannot read the file: {cause}")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Format 1, which every later release must read.
    const FILE: &str = r#"{"locokv_export":1,"about_keys":2}
{"db":0,"key":"greeting","value":"hello"}
{"db":1,"key":"bytes","value":{"base64":"/w=="},"expires_at_ms":1800000000000}
{"exported_keys":2}
"#;

    fn rewritten(text: &str) -> Result<String, String> {
        let (mut reader, mut output) = (Reader::start(text.as_bytes())?, Vec::new());
        let mut writer = Writer::start(&mut output, reader.expected).unwrap();
        while let Some(records) = reader.next_batch()? {
            records.into_iter().for_each(|record| writer.add(record).unwrap());
        }
        writer.finish().unwrap();
        Ok(String::from_utf8(output).unwrap())
    }

    #[test]
    fn a_file_reads_back_also_as_an_editor_saves_it() {
        for text in [FILE.into(), format!("\u{feff}{}\r\n", FILE.replace('\n', "\r\n"))] {
            assert_eq!(rewritten(&text).as_deref(), Ok(FILE));
        }
    }

    #[test]
    fn a_code_page_or_old_line_ends_are_named() {
        assert!(
            rewritten(&FILE.replace('\n', "\r")).unwrap_err().contains("line 1 ends in CR alone")
        );
        let latin: Vec<_> = FILE
            .replace("hello", "h~")
            .bytes()
            .map(|byte| if byte == b'~' { 0xe9 } else { byte })
            .collect();
        let problem = Reader::start(&latin[..]).unwrap().next_batch().err().unwrap();
        assert!(problem.starts_with("line 2 is not Unicode text"), "{problem}");
    }

    #[test]
    fn a_file_that_is_cut_doubled_or_of_a_later_format_is_refused() {
        assert!((0..FILE.len() - 1).all(|len| rewritten(&FILE[..len]).is_err()));
        assert!(rewritten(&FILE.repeat(2)).unwrap_err().starts_with("line 5 comes after the end"));
        assert!(
            rewritten(&FILE.replace("keys\":2}\n", "keys\":3}\n")).unwrap_err().contains("says 3")
        );
        assert!(
            rewritten(&FILE.replace("export\":1", "export\":2")).unwrap_err().contains("format 2")
        );
    }
}
