//! A typed line's words, quoted as for redis-cli.
//!
//! The quoting is that of the server's inline requests. The spaces are not quite the same: here a
//! form feed always ends a word, and a vertical tab never does.

use locokv_resp::unquote;

const UNBALANCED: &str = "a quote is not closed, or no space follows it";

pub fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, &'static str> {
    let (mut line, mut words, mut at) = (line.to_vec(), Vec::new(), 0);
    while let Some(gap) = line[at..].iter().position(|byte| !byte.is_ascii_whitespace()) {
        // The lines would run as one command, and a DEL would take the words of the next for keys.
        if line[at..at + gap].contains(&b'\r') && !words.is_empty() {
            return Err("a line ends in CR alone. Save the file with LF or CRLF");
        }
        let text = &mut line[at + gap..];
        let is_bare = |byte: &&u8| !byte.is_ascii_whitespace() && !b"\"'".contains(byte);
        let bare = text.iter().take_while(is_bare).count();
        let (len, consumed) = match text.get(bare) {
            Some(b'"' | b'\'') => unquote(&mut text[bare..]).ok_or(UNBALANCED)?,
            _ => (0, 0),
        };
        if !text.get(bare + consumed).is_none_or(u8::is_ascii_whitespace) {
            return Err(UNBALANCED);
        }
        words.push(text[..bare + len].to_vec());
        at += gap + bare + consumed;
    }
    Ok(words)
}

#[test]
fn quotes_and_escapes_are_undone() {
    let words = split(br#" SET a"b c" "\x00\xZ\n\"" 'it\'s \n' "" "#).unwrap();
    assert_eq!(words, [&b"SET"[..], b"ab c", b"\0xZ\n\"", br"it's \n", b""]);
    assert_eq!([split(b"GET \"a"), split(b"GET 'a'b")], [Err(UNBALANCED), Err(UNBALANCED)]);
}

#[test]
fn a_form_feed_ends_a_word_and_a_vertical_tab_does_not() {
    assert_eq!(split(b"a\x0cb \x0bc").unwrap(), [&b"a"[..], b"b", b"\x0bc"]);
    assert_eq!(split(b"'a'\x0b"), Err(UNBALANCED));
}
