use std::cell::RefCell;
use std::ops::RangeInclusive;

use rand::prelude::*;

/// Thrown through a shared reference, so that one throw can be an argument of another.
pub struct Dice(RefCell<StdRng>);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(RefCell::new(StdRng::seed_from_u64(seed)))
    }

    pub fn within(&self, range: RangeInclusive<usize>) -> usize {
        self.0.borrow_mut().random_range(range)
    }

    pub fn below(&self, limit: usize) -> usize {
        self.within(0..=limit - 1)
    }

    /// Like `below`, with the small numbers far more likely.
    pub fn skewed_below(&self, limit: usize) -> usize {
        self.below(self.below(self.below(limit) + 1) + 1)
    }

    pub fn chance(&self, percent: usize) -> bool {
        self.below(100) < percent
    }

    pub fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn choose<T>(&self, choices: impl IntoIterator<Item = T>) -> Option<T> {
        let mut choices: Vec<T> = choices.into_iter().collect();
        (!choices.is_empty()).then(|| choices.swap_remove(self.below(choices.len())))
    }

    pub fn shuffle<T>(&self, items: &mut [T]) {
        items.shuffle(&mut *self.0.borrow_mut());
    }
}
