//! The multiple-choice knapsack: one item from each menu, for the most value within a budget.
//!
//! Taking the steps of the menus' upper hulls by falling slope is optimal up to the first step that
//! does not fit, and gives an upper bound. With many menus that all but meets the bound. Otherwise
//! a dynamic programme tries other items, starting with the menus that were the closest calls.

/// The search ends once nothing can beat the best choice by this share.
const TOLERANCE: f64 = 1e-4;
/// The search also ends before it looks at more choices than this, which bounds its time.
const MAX_WORK: usize = 60_000;

/// In a menu the first item costs nothing, and neither cost nor value ever falls.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Item {
    pub cost: f64,
    pub value: f64,
}

/// A step along the upper hull of a menu.
#[derive(Clone, Copy)]
struct Step {
    slope: f64,
    menu: u32,
    to: u32,
}

/// A choice that differs from the greedy one only in the menus searched so far.
#[derive(Clone, Copy)]
struct State {
    total: Item,
    /// The state of the round before that this grew from, and the item it took.
    parent: u32,
    item: u32,
}

/// A menu and the slopes of its hull on either side of the greedy choice.
#[derive(Clone, Copy)]
struct Margin {
    menu: usize,
    up: f64,
    down: f64,
}

struct Knapsack<'a> {
    menus: &'a [Vec<Item>],
    budget: f64,
    /// By falling slope.
    steps: Vec<Step>,
}

/// The index of an item for each menu. `current` is only given up for something better.
pub(super) fn solve(menus: &[Vec<Item>], budget: f64, current: Vec<usize>) -> Vec<usize> {
    let knapsack = Knapsack::new(menus, budget);
    let (greedy, taken) = knapsack.greedy();
    let Some(&split) = knapsack.steps.get(taken) else { return knapsack.filled(greedy) };
    // One step can outweigh so many others that the search would not get to give them all up.
    let mut forced = vec![0; menus.len()];
    forced[split.menu as usize] = split.to as usize;

    let mut best = knapsack.filled(greedy.clone());
    for rival in [forced, current] {
        if knapsack.total(&rival).cost <= budget {
            let rival = knapsack.filled(rival);
            if knapsack.total(&rival).value >= knapsack.total(&best).value {
                best = rival;
            }
        }
    }
    let better = knapsack.search(greedy, taken, knapsack.total(&best).value);
    better.map_or(best, |better| knapsack.filled(better))
}

impl<'a> Knapsack<'a> {
    fn new(menus: &'a [Vec<Item>], budget: f64) -> Self {
        let mut steps: Vec<Step> = Vec::with_capacity(menus.iter().map(Vec::len).sum());
        for (menu, items) in (0..).zip(menus) {
            let start = steps.len();
            for (to, item) in (0..).zip(items).take_while(|(_, item)| item.cost <= budget) {
                loop {
                    let last = steps[start..].last();
                    let from = items[last.map_or(0, |last| last.to as usize)];
                    if item.value <= from.value {
                        break;
                    }
                    let slope = (item.value - from.value) / (item.cost - from.cost);
                    if last.is_none_or(|last| slope < last.slope) {
                        steps.push(Step { slope, menu, to });
                        break;
                    }
                    steps.pop();
                }
            }
        }
        // Positive numbers sort as their bits do.
        steps.sort_unstable_by_key(|step| !step.slope.to_bits());
        Self { menus, budget, steps }
    }

    fn total(&self, choice: &[usize]) -> Item {
        let items = self.menus.iter().zip(choice).map(|(items, &index)| items[index]);
        items.fold(Item::default(), |sum, item| Item {
            cost: sum.cost + item.cost,
            value: sum.value + item.value,
        })
    }

    /// Moves one menu's choice up to item `to`, if that is up and `left` pays for it.
    fn raise(&self, choice: &mut [usize], left: &mut f64, menu: usize, to: usize) -> bool {
        let cost = self.menus[menu][to].cost - self.menus[menu][choice[menu]].cost;
        let possible = to > choice[menu] && cost <= *left;
        if possible {
            (choice[menu], *left) = (to, *left - cost);
        }
        possible
    }

    /// The choice before the first step that does not fit, and the number of steps taken.
    fn greedy(&self) -> (Vec<usize>, usize) {
        let (mut choice, mut left) = (vec![0; self.menus.len()], self.budget);
        let fits =
            |step: &&Step| self.raise(&mut choice, &mut left, step.menu as usize, step.to as usize);
        let taken = self.steps.iter().take_while(fits).count();
        (choice, taken)
    }

    /// Spends what `choice` leaves: on the steepest steps, and then on items under the hulls.
    fn filled(&self, mut choice: Vec<usize>) -> Vec<usize> {
        let mut left = (self.budget - self.total(&choice).cost).max(0.0);
        for step in &self.steps {
            self.raise(&mut choice, &mut left, step.menu as usize, step.to as usize);
        }
        for (menu, items) in self.menus.iter().enumerate() {
            (choice[menu] + 1..items.len()).all(|to| self.raise(&mut choice, &mut left, menu, to));
        }
        choice
    }

    /// The menus in the order to search them. Each has the slopes that hold for all after it: the
    /// most that a unit of cost can still gain, and the least that saving one loses.
    fn margins(&self, taken: usize) -> Vec<Margin> {
        let flat = Margin { menu: 0, up: 0.0, down: f64::INFINITY };
        let mut margins: Vec<_> =
            (0..self.menus.len()).map(|menu| Margin { menu, ..flat }).collect();
        let (made, open) = self.steps.split_at(taken);
        made.iter().for_each(|step| margins[step.menu as usize].down = step.slope);
        open.iter().rev().for_each(|step| margins[step.menu as usize].up = step.slope);
        let price = open[0].slope;
        let distance = |margin: &Margin| (price / margin.up).min(margin.down / price);
        margins.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        let (mut up, mut down) = (flat.up, flat.down);
        for margin in margins.iter_mut().rev() {
            let own = std::mem::replace(margin, Margin { menu: margin.menu, up, down });
            (up, down) = (up.max(own.up), down.min(own.down));
        }
        margins
    }

    /// A choice that is worth more than `best`, if one is found. `choice` is the greedy one.
    fn search(&self, mut choice: Vec<usize>, taken: usize, mut best: f64) -> Option<Vec<usize>> {
        let (start, price) = (self.total(&choice), self.steps[taken].slope);
        let ceiling = start.value + (self.budget - start.cost) * price;
        let margins = self.margins(taken);
        let mut rounds = vec![vec![State { total: start, parent: 0, item: 0 }]];
        let (mut found, mut work) = (None, 0);
        for (round, margin) in margins.iter().enumerate() {
            let (states, items) = (&rounds[round], &self.menus[margin.menu]);
            let old = items[choice[margin.menu]];
            let changes = (0..).zip(items).map(|(item, new)| {
                (item, Item { cost: new.cost - old.cost, value: new.value - old.value })
            });
            let goal = best * (1.0 + TOLERANCE);
            let changes: Vec<_> = changes
                .filter(|(_, change)| ceiling + change.value - change.cost * price > goal)
                .collect();
            work += changes.len() * states.len();
            if changes.is_empty() || states.is_empty() || work > MAX_WORK {
                break;
            }
            let mut next = Vec::new();
            for (item, change) in changes {
                for (parent, State { total, .. }) in (0..).zip(states) {
                    let (cost, value) = (total.cost + change.cost, total.value + change.value);
                    let state = State { total: Item { cost, value }, parent, item };
                    let left = self.budget - cost;
                    if left >= 0.0 && value > best {
                        (best, found) = (value, Some((round, state)));
                    }
                    if value + left * if left >= 0.0 { margin.up } else { margin.down } > goal {
                        next.push(state);
                    }
                }
            }
            next.sort_by(|a, b| a.total.cost.total_cmp(&b.total.cost));
            next.dedup_by(|dearer, kept| dearer.total.value <= kept.total.value);
            rounds.push(next);
        }

        let (last, mut state) = found?;
        for round in (0..=last).rev() {
            choice[margins[round].menu] = state.item as usize;
            state = rounds[round][state.parent as usize];
        }
        Some(choice)
    }
}
