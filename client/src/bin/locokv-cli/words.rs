//! A typed line's words, quoted as for redis-cli.

const UNBALANCED: &str = "a quote is not closed, or no space follows it";

pub fn split(mut line: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    let mut words = Vec::new();
    while !line.trim_ascii_start().is_empty() {
        // The lines would run as one command, and a DEL would take the words of the next for keys.
        let gap = &line[..line.len() - line.trim_ascii_start().len()];
        if gap.contains(&b'\r') && !words.is_empty() {
            return Err("a line ends in CR alone. Save the file with LF or CRLF");
        }
        line = line.trim_ascii_start();
        let bare =
            line.iter().take_while(|byte| !byte.is_ascii_whitespace() && !b"\"'".contains(byte));
        let word = words.push_mut(bare.copied().collect::<Vec<_>>());
        line = match &line[word.len()..] {
            [quote @ (b'"' | b'\''), quoted @ ..] => unquote(*quote, quoted, word)?,
            rest => rest,
        };
    }
    Ok(words)
}

/// Adds what comes before the closing quote to `word`, and gives what comes after.
fn unquote<'a>(
    quote: u8,
    mut text: &'a [u8],
    word: &mut Vec<u8>,
) -> Result<&'a [u8], &'static str> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16);
    loop {
        let byte;
        (byte, text) = match (quote, text) {
            (_, []) => return Err(UNBALANCED),
            (b'"', [b'\\', b'x', high, low, rest @ ..])
                if let Some((high, low)) = hex(high).zip(hex(low)) =>
            {
                ((high * 16 + low) as u8, rest)
            }
            (b'"', [b'\\', letter, rest @ ..]) => (
                b"nrtba"
                    .iter()
                    .position(|known| known == letter)
                    .map_or(*letter, |place| b"\n\r\t\x08\x07"[place]),
                rest,
            ),
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => {
                return rest
                    .first()
                    .is_none_or(u8::is_ascii_whitespace)
                    .then_some(rest)
                    .ok_or(UNBALANCED);
            }
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
    }
}

#[test]
fn quotes_and_escapes_are_undone() {
    let words = split(br#" SET a"b c" "\x00\xZ\n\"" 'it\'s \n' "" "#).unwrap();
    assert_eq!(words, [&b"SET"[..], b"ab c", b"\0xZ\n\"", br"it's \n", b""]);
    assert_eq!([split(b"GET \"a"), split(b"GET 'a'b")], [Err(UNBALANCED), Err(UNBALANCED)]);
}
