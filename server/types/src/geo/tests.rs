//! The expected digits and orders are those of redis-server 7.0.15.

use proptest::prelude::*;

use super::*;

fn point(longitude: f64, latitude: f64) -> Point {
    Point::new(longitude, latitude).unwrap()
}

/// Where a point is once it has been through a sorted set.
fn stored(longitude: f64, latitude: f64) -> Point {
    Point::from_score(point(longitude, latitude).score())
}

/// What GEOPOS and GEOHASH say.
fn described(score: f64) -> String {
    let point = Point::from_score(score);
    let [longitude, latitude] = [point.longitude(), point.latitude()].map(format_coordinate);
    format!("{longitude} {latitude} {}", point.geohash().escape_ascii())
}

#[test]
fn points_have_the_scores_and_texts_of_redis() {
    for (point, score, text) in [
        (
            point(13.361389, 38.115556),
            3_479_099_956_230_698.0,
            "13.36138933897018433 38.11555639549629859 sqc8b49rny0",
        ),
        (
            point(0.0, 0.0),
            3_377_699_720_527_872.0,
            "0.00000268220901489 0.00000126736058093 s0000000000",
        ),
        (
            point(-MAX_LONGITUDE, -MAX_LATITUDE),
            0.0,
            "-179.99999731779098511 -85.05112751263942528 00bh0hbj200",
        ),
        (
            point(MAX_LONGITUDE, MAX_LATITUDE),
            13_510_798_882_111_488.0,
            "180 85.0511287799999991 bp05b5048p0",
        ),
    ] {
        assert_eq!((point.score(), &*described(score)), (score, text));
    }
}

#[test]
fn any_score_is_a_point_on_the_map() {
    assert_eq!(described(-1.0), "180 85.0511287799999991 bp05b5048p0");
    assert_eq!(described(f64::INFINITY), described(0.0));
    locokv_testing::check(any::<f64>(), |score| {
        let point = Point::from_score(score);
        assert_eq!(Point::new(point.longitude(), point.latitude()), Ok(point));
    });
}

#[test]
fn a_point_off_the_map_is_refused() {
    let error = Point::new(f64::INFINITY, 86.1234567).unwrap_err();
    assert_eq!(error.to_string(), "invalid longitude,latitude pair inf,86.123457");
    assert!(Point::new(0.0, -85.06).is_err() && Point::new(f64::NAN, 0.0).is_err());
}

#[test]
fn distances_have_the_digits_of_redis_in_each_unit() {
    let meters = stored(13.361389, 38.115556).meters_to(stored(15.087269, 37.502669));
    for (unit, text) in
        [("m", "166274.1516"), ("KM", "166.2742"), ("ft", "545518.8700"), ("mi", "103.3182")]
    {
        assert_eq!(format_distance(meters / Unit::parse(unit.as_bytes()).unwrap().meters()), text);
    }
    let corners = stored(180.0, MAX_LATITUDE).meters_to(stored(-180.0, -MAX_LATITUDE));
    assert_eq!([corners, 0.0].map(format_distance), ["18919844.5891", "0.0000"]);
}

#[test]
fn searches_find_members_in_the_order_of_redis() {
    let mut members = [
        ('a', 0.0, 0.0),
        ('b', 1.0, 1.0),
        ('c', -1.0, 1.0),
        ('d', 1.0, -1.0),
        ('e', -1.0, -1.0),
        ('f', 179.5, 0.0),
        ('g', -179.5, 0.0),
        ('h', 60.0, 84.0),
        ('i', -120.0, 84.0),
    ]
    .map(|(name, longitude, latitude)| (name, point(longitude, latitude).score()));
    members.sort_by(|one, other| one.1.total_cmp(&other.1));
    let circle = |center, radius| Shape::circle(center, radius, Unit::Kilometers);
    for (shape, expected) in [
        (circle(point(0.0, 0.0), 200.0), "abdce"),
        (circle(point(0.0, 0.0), 150.0), "a"),
        (Shape::rectangle(point(0.5, -0.5), 400.0, 120.0, Unit::Kilometers), "dae"),
        (circle(point(179.9, 0.0), 100.0), "fg"),
        (circle(point(-100.0, -40.0), 30_000.0), "egicdabhf"),
        (circle(point(60.0, 84.0), 1350.0), "hi"),
    ] {
        let found: String = shape
            .score_ranges()
            .into_iter()
            .flat_map(|range| members.iter().filter(move |(_, score)| range.contains(score)))
            .filter(|&&(_, score)| shape.meters_if_inside(Point::from_score(score)).is_some())
            .map(|&(name, _)| name)
            .collect();
        assert_eq!(found, expected, "{shape:?}");
    }
}

#[test]
fn away_from_the_poles_each_point_in_a_shape_is_in_exactly_one_range() {
    let centers = (prop_oneof![-180.0..180f64, 179.99..180.0], -75.0..75f64);
    let offsets = proptest::collection::vec((-1.2..1.2f64, -1.2..1.2f64), 100);
    let cases = (centers, 0.0..5.0, proptest::option::of(0.1..2.0), offsets);
    locokv_testing::check(cases, |((longitude, latitude), magnitude, aspect, offsets)| {
        let (center, meters) = (point(longitude, latitude), 10f64.powf(magnitude));
        let shape = aspect.map_or(Shape::circle(center, meters, Unit::Meters), |aspect: f64| {
            Shape::rectangle(center, meters * 2.0, meters * aspect, Unit::Meters)
        });
        let (ranges, degrees) = (shape.score_ranges(), meters / 111_000.0);
        for (east, north) in offsets {
            let east = east * degrees / latitude.to_radians().cos();
            let wrapped = (longitude + east + 180.0).rem_euclid(360.0) - 180.0;
            let nearby = stored(wrapped, latitude + north * degrees);
            let holders = ranges.iter().filter(|range| range.contains(&nearby.score())).count();
            assert!(holders == 1 || shape.meters_if_inside(nearby).is_none(), "{nearby:?}");
        }
    });
}
