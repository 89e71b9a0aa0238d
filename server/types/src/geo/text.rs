//! Coordinates and distances as replies give them.

/// Exact to seventeen decimals, with no zeros at their end.
pub fn format_coordinate(degrees: f64) -> String {
    match format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.') {
        "-0" => "0".into(),
        text => text.into(),
    }
}

/// With four decimals. Redis scales before it rounds, so `{:.4}` would differ near a half.
pub fn format_distance(distance: f64) -> String {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    format!("{}.{:04}", scaled / 10_000, scaled % 10_000)
}
