//! Text as editors and shells save it, read one way by all of LocoKV's programs.
//!
//! This crate is internal to LocoKV, and may change in any release.

mod error;
mod utf16;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use error::invalid;
use utf16::Utf16;

const MAX_FILE_BYTES: u64 = 1 << 20;

/// `input` as UTF-8 if it is UTF-16, and otherwise as it is. A byte-order mark is dropped.
///
/// With no mark, UTF-16 shows by the zero byte beside its first character, if that is ASCII.
pub fn decode<'a>(mut input: impl BufRead + 'a) -> io::Result<Box<dyn BufRead + 'a>> {
    let mut head = Vec::new();
    input.by_ref().take(2).read_to_end(&mut head)?;
    // No more than is needed, since the writer of a pipe may wait for the answer to a short line.
    if head.contains(&0) || head.first().is_some_and(|first| !first.is_ascii()) {
        input.by_ref().take(2).read_to_end(&mut head)?;
    }
    let (mark_bytes, unit): (_, Option<fn(_) -> _>) = match head[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            return Err(invalid("it is UTF-32. Save it as UTF-8"));
        }
        [0xef, 0xbb, 0xbf, ..] => (3, None),
        [0xff, 0xfe, ..] => (2, Some(u16::from_le_bytes)),
        [0xfe, 0xff, ..] => (2, Some(u16::from_be_bytes)),
        [1..0x80, 0, ..] => (0, Some(u16::from_le_bytes)),
        [0, 1..0x80, ..] => (0, Some(u16::from_be_bytes)),
        _ => (0, None),
    };
    let rest = Cursor::new(head.split_off(mark_bytes)).chain(input);
    Ok(match unit {
        Some(unit) => Box::new(Utf16::new(rest, unit)),
        None => Box::new(rest),
    })
}

/// A file of up to 1 MiB, [decoded](decode). It is an error if it is not Unicode text.
pub fn read_file(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    decode(BufReader::new(File::open(path)?))?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(invalid("it is larger than 1 MiB"));
    }
    let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    text.ok_or_else(|| invalid("it is not Unicode text. Save it as UTF-8"))
}

/// The password or secret in a file's text: all but the spaces and blank lines around it.
pub fn secret_in(text: &str) -> &str {
    text.trim()
}

/// The password in a file that a client program was given. The error is a message for its user.
pub fn read_password(path: &Path) -> Result<String, String> {
    let text = read_file(path)
        .map_err(|cause| format!("cannot read the password from {}: {cause}", path.display()))?;
    match secret_in(&text) {
        "" => Err(format!("{} holds no password", path.display())),
        password => Ok(password.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decoded(bytes: &[u8], piece: usize) -> Result<Vec<u8>, String> {
        let mut text = Vec::new();
        let input = decode(BufReader::with_capacity(piece, bytes));
        let read = input.and_then(|mut input| input.read_to_end(&mut text));
        read.map(|_| text).map_err(|error| error.to_string())
    }

    #[test]
    fn each_encoding_gives_the_same_text_however_it_is_cut() {
        let text = "SET \u{e9} \u{1f511}\r\n";
        for given in [text.into(), format!("\u{feff}{text}")] {
            let utf16 = |unit: fn(u16) -> [u8; 2]| given.encode_utf16().flat_map(unit).collect();
            for bytes in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), Vec::from(&*given)] {
                (1..9).for_each(|piece| assert_eq!(decoded(&bytes, piece), Ok(text.into())));
            }
        }
    }

    #[test]
    fn other_bytes_pass_as_they_are() {
        for bytes in [&b""[..], b"a", b"\xef\xbb", b"SET k \xff\0"] {
            assert_eq!(decoded(bytes, 8), Ok(bytes.into()));
        }
    }

    #[test]
    fn broken_utf16_is_refused_and_not_mended() {
        for bytes in [&b"\xff\xfea\0b"[..], b"\xff\xfe\x3d\xd8", b"\xff\xfe\x3d\xd8a\0"] {
            assert!(decoded(bytes, 8).unwrap_err().contains("UTF-16"));
        }
        assert!(decoded(b"\xff\xfe\0\0a\0\0\0", 8).unwrap_err().contains("UTF-32"));
    }
}
