//! Quotes and escapes, as redis-cli reads them. Inline requests and `locokv-cli` both use this.

/// Undoes the quoted string that `text` starts with, whose first byte is `"` or `'`. That is done in
/// place, since it never makes the string longer.
///
/// Gives the length of the result, and how many bytes spelled it, both quotes included. Gives `None`
/// if the quote is not closed.
pub fn unquote(text: &mut [u8]) -> Option<(usize, usize)> {
    let (quote, mut len, mut at) = (*text.first()?, 0, 1);
    loop {
        let (byte, width) = match text[at..] {
            [] => return None,
            [b'\\', b'\'', ..] if quote == b'\'' => (b'\'', 2),
            [b'\\', b'x', high, low, ..]
                if quote == b'"' && high.is_ascii_hexdigit() && low.is_ascii_hexdigit() =>
            {
                (hex_value(high) << 4 | hex_value(low), 4)
            }
            [b'\\', escaped, ..] if quote == b'"' => (unescape(escaped), 2),

            [byte, ..] if byte == quote => return Some((len, at + 1)),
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
