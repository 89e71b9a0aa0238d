//! How many elements to ask for at a time. Only a reply shows how long they are.

const FIRST_COUNT: usize = 8;
const MAX_COUNT: usize = 2000;
const STEP_BYTES: usize = 1 << 20;

pub struct Pace {
    pub count: usize,
}

impl Pace {
    pub fn new() -> Self {
        Self { count: FIRST_COUNT }
    }

    /// Takes note of the size of the last step's elements.
    pub fn adjust(&mut self, bytes: usize) {
        let fitting = self.count * STEP_BYTES / bytes.max(1);
        self.count = fitting.clamp(1, MAX_COUNT.min(4 * self.count));
    }
}

#[test]
fn steps_grow_for_short_elements_and_shrink_for_long_ones() {
    let mut pace = Pace::new();
    (0..5).for_each(|_| pace.adjust(pace.count * 40));
    assert_eq!(pace.count, MAX_COUNT);
    pace.adjust(pace.count * STEP_BYTES / 4);
    assert_eq!(pace.count, 4);
    pace.adjust(pace.count * STEP_BYTES * 64);
    assert_eq!(pace.count, 1);
}
