//! The export file: lines of JSON, between a head and a tail that shows it whole.
//!
//! ```text
//! {"locokv_export":2,"about_keys":2}
//! {"db":0,"key":"bytes","value":{"base64":"/w=="},"expires_at_ms":1800000000000}
//! {"db":1,"key":"queue","list":["a","b"],"more":true}
//! {"db":1,"key":"queue","list":["c"],"piece":1}
//! {"exported_keys":2}
//! ```
//!
//! Each `line` holds a key or a piece of one, and `sequence` checks that they fit together. Format 1
//! is the same with only strings.

mod line;
mod sequence;

use std::io::{self, BufRead, Read, Write};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::record::{BATCH_BYTES, Record};
use super::value::Kind;
use crate::format::json_line;
use line::Line;
use sequence::Sequence;

const VERSION: u32 = 2;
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
struct Tail {
    exported_keys: u64,
}

pub struct Writer<Output> {
    output: Output,
    keys: u64,
}

pub struct Reader<'a> {
    pub expected: u64,
    version: u32,
    input: Box<dyn BufRead + 'a>,
    line: Vec<u8>,
    line_number: u64,
    keys: u64,
    sequence: Sequence,
    /// How the file has ended. The keys before that are given first.
    end: Option<Result<(), String>>,
}

impl<Output: Write> Writer<Output> {
    pub fn start(mut output: Output, about_keys: u64) -> io::Result<Self> {
        output.write_all(json_line(&Head { locokv_export: VERSION, about_keys }).as_bytes())?;
        Ok(Self { output, keys: 0 })
    }

    pub fn add(&mut self, record: Record) -> io::Result<()> {
        self.keys += u64::from(record.completes_a_key());
        self.output.write_all(json_line(&Line::new(record)).as_bytes())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.output.write_all(json_line(&Tail { exported_keys: self.keys }).as_bytes())?;
        self.output.flush()
    }
}

impl<'a> Reader<'a> {
    pub fn start(input: impl BufRead + 'a) -> Result<Self, String> {
        let input = locokv_text::decode(input).map_err(unreadable)?;
        let mut reader = Self {
            expected: 0,
            version: 0,
            sequence: Sequence::default(),
            input,
            line: Vec::new(),
            line_number: 0,
            keys: 0,
            end: None,
        };
        if !reader.advance(MAX_HEAD_BYTES)? {
            return Err("the file is empty".into());
        }
        let head: Head = reader
            .parse()
            .map_err(|problem| format!("this is not what `locokv-cli export` writes: {problem}"))?;
        if !(1..=VERSION).contains(&head.locokv_export) {
            return Err(format!(
                "the file has format {}, and this program reads 1 to {VERSION}. Use a later release",
                head.locokv_export
            ));
        }
        Ok(Self { expected: head.about_keys, version: head.locokv_export, ..reader })
    }

    pub fn next_batch(&mut self) -> Result<Option<Vec<Record>>, String> {
        let (mut records, mut bytes) = (Vec::new(), 0);
        while self.end.is_none() && records.len() < BATCH_KEYS && bytes < BATCH_BYTES {
            match self.next_record() {
                Ok(Some(record)) => bytes += records.push_mut(record).value.size().bytes,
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
        let line: Line = match self.parse() {
            Ok(line) => line,
            Err(problem) => {
                return self.check_tail(self.parse().map_err(|_| problem)?).map(|()| None);
            }
        };
        let record =
            self.check(line).map_err(|problem| format!("line {}: {problem}", self.line_number))?;
        self.keys += u64::from(record.completes_a_key());
        Ok(Some(record))
    }

    fn check(&mut self, line: Line) -> Result<Record, &'static str> {
        let record = line.into_record()?;
        if self.version == 1 && record.value.kind() != Some(Kind::String) {
            return Err("format 1 has only strings");
        }
        self.sequence.check(&record).map(|()| record)
    }

    fn check_tail(&mut self, Tail { exported_keys }: Tail) -> Result<(), String> {
        if self.sequence.is_within_a_key() {
            Err(format!("line {}: the last piece of a key is missing", self.line_number))
        } else if exported_keys != self.keys {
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
            let is_open =
                serde_json::from_slice::<IgnoredAny>(line).is_err_and(|cause| cause.is_eof());
            if is_open && !self.line.ends_with(b"\n") && number > 1 {
                return format!("the file is cut short, within line {number}");
            } else if str::from_utf8(line).is_err_and(|error| error.error_len().is_some()) {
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

    /// Format 2, likewise.
    const TYPES: &str = r#"{"locokv_export":2,"about_keys":4}
{"db":0,"key":"h","hash":[["f",{"base64":"/w=="}]],"expires_at_ms":1800000000000}
{"db":0,"key":"l","list":["a"],"more":true}
{"db":0,"key":"l","list":["b"],"piece":1,"more":true}
{"db":0,"key":"l","list":["c"],"piece":2}
{"db":0,"key":"s","set":["a"],"more":true}
{"db":0,"key":"s","gone":true,"piece":1}
{"db":0,"key":"z","zset":[["a","-inf"]]}
{"db":0,"key":"x","stream":[{"group":{"name":"g","last_delivered_id":"2-0"}},{"entry":{"id":"1-0","fields":[],"pending":[{"group":"g","consumer":"c","deliveries":1,"delivered_at_ms":5}]}},{"entry":{"id":"2-0","fields":[["f","v"]]}},{"end":{"last_generated_id":"3-0","entries_added":3,"max_deleted_id":"0-0"}}]}
{"exported_keys":4}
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
            assert_eq!(rewritten(&text), Ok(FILE.replace("export\":1", "export\":2")));
        }
        assert_eq!(rewritten(TYPES).as_deref(), Ok(TYPES));
    }

    #[test]
    fn a_file_that_is_cut_or_has_lost_or_doubled_a_line_is_refused() {
        let head = TYPES.find('\n').unwrap();
        assert!((0..head).all(|len| rewritten(&TYPES[..len]).is_err()));
        for len in head..TYPES.len() - 1 {
            let problem = rewritten(&TYPES[..len]).unwrap_err();
            assert!(problem.starts_with("the file is cut short"), "{len}: {problem}");
        }
        for line in TYPES.split_inclusive('\n') {
            assert!(rewritten(&TYPES.replace(line, "")).is_err(), "{line}");
            assert!(rewritten(&TYPES.replace(line, &line.repeat(2))).is_err(), "{line}");
        }
    }

    #[test]
    fn damage_within_a_line_is_named() {
        for (sound, damaged, problem) in [
            ("export\":2", "export\":1", "line 2: format 1 has only strings"),
            ("\"hash\"", "\"value\":\"\",\"hash\"", "line 2: a key needs exactly one of"),
            ("\"list\":[\"b", "\"set\":[\"b", "line 4: a piece of a key is missing"),
            ("[[\"a\",\"-inf\"]]", "[]", "line 8: the key has no elements"),
            ("-inf", "nan", "line 8: a score is not a number"),
            ("\"1-0\"", "\"1\"", "line 9: a stream ID is not like"),
            ("\"1-0\"", "\"2-0\"", "line 9: a stream's IDs do not rise"),
            ("name\":\"g", "name\":\"h", "line 9: a pending entry's group is missing"),
            ("\"3-0\"", "\"1-5\"", "line 9: a stream's end is below its entries"),
        ] {
            let found = rewritten(&TYPES.replace(sound, damaged)).unwrap_err();
            assert!(found.starts_with(problem), "{found}");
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
            rewritten(&FILE.replace("export\":1", "export\":3")).unwrap_err().contains("format 3")
        );
    }
}
