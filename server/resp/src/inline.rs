//! Inline requests: words on a line, quoted as redis-cli quotes them.

use std::ops::Range;

use crate::quoting::unquote;

/// A quote is not closed, or no space follows it.
pub(crate) struct UnbalancedQuotes;

/// Tells `found` where each word of `line` is. Quotes and escapes are undone in place, which never
/// makes a word longer.
pub(crate) fn split(
    line: &mut [u8],
    mut found: impl FnMut(Range<usize>),
) -> Result<(), UnbalancedQuotes> {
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
fn unquote_word(text: &mut [u8]) -> Result<(usize, usize), UnbalancedQuotes> {
    let bare = text.iter().position(|byte| b" \t\r\n\"'".contains(byte)).unwrap_or(text.len());
    let Some(b'"' | b'\'') = text.get(bare) else { return Ok((bare, bare)) };
    let (len, consumed) = unquote(&mut text[bare..]).ok_or(UnbalancedQuotes)?;
    match text.get(bare + consumed) {
        Some(&next) if !is_space(next) => Err(UnbalancedQuotes),
        _ => Ok((bare + len, bare + consumed)),
    }
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}
