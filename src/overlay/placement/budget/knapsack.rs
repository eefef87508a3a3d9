//! A greedy solution of the knapsack problem. It fills a capacity by value and by density, and the
//! better of the two sets is worth at least half the optimum.

/// A candidate for the knapsack.
#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub value: f64,
    pub size: u64,
}

/// The order in which the greedy algorithm tries items.
#[derive(Clone, Copy)]
pub enum GreedyOrder {
    Value,
    /// By value per byte.
    Density,
}

impl GreedyOrder {
    /// The positions of the chosen items, best first. One that does not fit is skipped.
    pub fn fill(self, items: &[Item], capacity: u64) -> Vec<usize> {
        let merit = |item: &Item| match self {
            Self::Value => item.value,
            Self::Density => item.value / item.size as f64,
        };
        let mut order: Vec<_> = items
            .iter()
            .map(merit)
            .zip(0..)
            .filter(|&(merit, _)| merit > 0.0)
            .collect();
        order.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut free = capacity;
        let mut chosen = Vec::new();
        for (_, index) in order {
            if items[index].size <= free {
                free -= items[index].size;
                chosen.push(index);
            }
        }
        chosen
    }
}

/// The positions of the items in the more valuable of the two greedy sets.
pub fn best_of_both(items: &[Item], capacity: u64) -> Vec<usize> {
    let by_value = GreedyOrder::Value.fill(items, capacity);
    let by_density = GreedyOrder::Density.fill(items, capacity);
    let worth = |set: &[usize]| set.iter().map(|&index| items[index].value).sum::<f64>();
    if worth(&by_value) > worth(&by_density) {
        by_value
    } else {
        by_density
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_set_fits_and_is_worth_half_of_what_brute_force_finds() {
        let mut random = StdRng::seed_from_u64(1);
        let mut least_alone = [1.0_f64; 2];
        for _ in 0..3000 {
            let item = |_| Item {
                value: random.random_range(-2.0..10.0_f64).powi(3),
                size: 1 << random.random_range(0..7),
            };
            let items: Vec<_> = (0..9).map(item).collect();
            let capacity = random.random_range(1..100);
            let sum = |set: &[usize]| {
                set.iter().fold((0.0, 0), |(value, size), &index| {
                    (value + items[index].value, size + items[index].size)
                })
            };
            let subsets = (0..1 << items.len()).map(|bits| {
                (0..items.len())
                    .filter(|index| bits >> index & 1 == 1)
                    .collect::<Vec<_>>()
            });
            let best = subsets
                .map(|set| sum(&set))
                .filter(|&(_, size)| size <= capacity)
                .fold(0.0, |best, (value, _)| value.max(best));

            let (value, size) = sum(&best_of_both(&items, capacity));
            assert!(
                size <= capacity && 2.0 * value >= best,
                "{items:?} in {capacity}"
            );
            for (least, order) in least_alone
                .iter_mut()
                .zip([GreedyOrder::Value, GreedyOrder::Density])
            {
                *least = least.min(sum(&order.fill(&items, capacity)).0 / best);
            }
        }
        assert!(
            least_alone.iter().all(|&share| share < 0.5),
            "either way alone should fail: {least_alone:?}"
        );
    }
}
