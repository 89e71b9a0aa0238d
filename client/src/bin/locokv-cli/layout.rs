//! Fitting tables and sentences into a number of columns.

use console::measure_text_width;

/// What a pipe or a file is taken to have.
const USUAL_WIDTH: usize = 80;
const INDENT: &str = "  ";

/// The width of standard output.
pub fn width() -> usize {
    let size = console::Term::stdout().size_checked();
    size.map_or(USUAL_WIDTH, |(_, columns)| columns.into())
}

/// The rows, with their cells aligned and `gap` spaces apart.
pub fn table(rows: &[&[String]], gap: usize) -> Vec<String> {
    let width = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max();
    let widths: Vec<_> = (0..rows[0].len()).filter_map(width).collect();
    let pad = |(cell, width): (&String, &usize)| {
        cell.clone() + &" ".repeat(width + gap - measure_text_width(cell))
    };
    rows.iter()
        .map(|row| row.iter().zip(&widths).map(pad).collect::<String>().trim_end().into())
        .collect()
}

pub fn fits(lines: &[String], width: usize) -> bool {
    lines.iter().all(|line| measure_text_width(line) <= width)
}

/// Breaks `line` between words, or inside one that is too long, and indents what follows a break.
pub fn wrap(line: &str, width: usize) -> Vec<String> {
    let (mut lines, mut last) = (Vec::new(), String::new());
    for word in line.split_inclusive(' ') {
        let len = measure_text_width(word.trim_end());
        if len > 0 && measure_text_width(&last) + len > width && INDENT.len() + len <= width {
            lines.push(std::mem::replace(&mut last, INDENT.into()).trim_end().into());
        }
        for character in word.chars() {
            last.push(character);
            if character != ' ' && measure_text_width(&last) > width {
                last.pop();
                lines.push(std::mem::replace(&mut last, format!("{INDENT}{character}")));
            }
        }
    }
    lines.push(last);
    lines
}
