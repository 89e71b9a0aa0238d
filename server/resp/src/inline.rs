//! Inline requests: words on a line, quoted as redis-cli quotes them.

use std::ops::Range;

use super::ProtocolError;

/// Tells `found` where each word of `line` is. Quotes and escapes are undone in place, which never
/// makes a word longer.
pub(super) fn split(
    line: &mut [u8],
    mut found: impl FnMut(Range<usize>),
) -> Result<(), ProtocolError> {
    let mut at = 0;
    while let Some(skipped) = line[at..].iter().position(|&byte| !is_space(byte)) {
        let start = at + skipped;
        let (len, consumed) = unquote_word(&mut line[start..])?;
        found(start..start + len);
        at = start + consumed;
    }
    Ok(())
}

/// The length of the first word, and how much of `text` spelled it.
fn unquote_word(text: &mut [u8]) -> Result<(usize, usize), ProtocolError> {
    let mut len = text.iter().position(|byte| b" \t\r\n\"'".contains(byte)).unwrap_or(text.len());
    let Some(&quote @ (b'"' | b'\'')) = text.get(len) else { return Ok((len, len)) };
    let mut at = len + 1;
    loop {
        let (byte, width) = match text[at..] {
            [] => return Err(ProtocolError::UnbalancedQuotes),
            [b'\\', b'\'', ..] if quote == b'\'' => (b'\'', 2),
            [b'\\', b'x', high, low, ..]
                if quote == b'"' && high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (hex_value(high) << 4 | hex_value(low), 4)
            }
            [b'\\', escaped, ..] if quote == b'"' => (unescape(escaped), 2),
            [byte, next, ..] if byte == quote && !is_space(next) => {
                return Err(ProtocolError::UnbalancedQuotes);
            }
            [byte, ..] if byte == quote => return Ok((len, at + 1)),
            [byte, ..] => (byte, 1),
        };
        text[len] = byte;
        len += 1;
        at += width;
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}

fn hex_value(digit: u8) -> u8 {
    char::from(digit).to_digit(16).expect("a hex digit") as u8
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}
