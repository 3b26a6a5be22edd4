//! Lets rivals take turns, and prints a table of their medians.

use std::time::Duration;

use clap::ValueEnum;

use crate::rival::Rival;

#[derive(clap::Args)]
pub struct Contest {
    /// Only these rivals
    #[arg(long, value_delimiter = ',')]
    only: Vec<Rival>,
    /// How often each has its turn
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// How long each measurement takes
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u16).range(100..))]
    milliseconds: u16,
}

/// How the first figure is set against a rival's of the same round.
#[derive(Clone, Copy)]
pub enum Against {
    Ratio,
    Difference,
}

/// Its title and its decimals.
pub type Column = (&'static str, usize);

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

pub fn name(rival: Rival) -> String {
    rival.to_possible_value().unwrap().get_name().into()
}

impl Contest {
    pub fn time(&self) -> Duration {
        Duration::from_millis(self.milliseconds.into())
    }

    pub fn chosen(&self, rivals: &[Rival]) -> Vec<Rival> {
        rivals.iter().copied().filter(|it| self.only.is_empty() || self.only.contains(it)).collect()
    }

    pub fn hold<const N: usize>(
        &self,
        title: &str,
        rivals: &[Rival],
        columns: [Column; N],
        against: Against,
        measure: impl Fn(Rival) -> [f64; N],
    ) {
        let rivals = self.chosen(rivals);
        let round = |_| rivals.iter().map(|&rival| measure(rival)).collect();
        let rounds: Vec<Vec<[f64; N]>> = (0..self.rounds).map(round).collect();
        let titles: String = columns[1..].iter().map(|it| format!("{:>18}", it.0)).collect();
        println!("\n{title}; medians of {} rounds", self.rounds);
        println!("{:14}{:>12}{:>22}{titles}", "", columns[0].0, "range");
        for (n, &rival) in rivals.iter().enumerate() {
            let values = |column: usize| rounds.iter().map(move |round| round[n][column]);
            let text = |column: usize, value: f64| format!("{value:.*}", columns[column].1);
            let middle = |column| text(column, median(values(column)));
            let [least, most] = [f64::min, f64::max].map(|f| text(0, values(0).reduce(f).unwrap()));
            let rest: String = (1..N).map(|column| format!("{:>18}", middle(column))).collect();
            print!("{:14}{:>12}{:>22}{rest}", name(rival), middle(0), format!("{least} to {most}"));
            for (m, &other) in rivals.iter().enumerate().filter(|it| rival.is_judged_by(*it.1)) {
                let pairs = rounds.iter().map(|round| (round[n][0], round[m][0]));
                let margin = match against {
                    Against::Ratio => format!("{:.2} times", median(pairs.map(|(a, b)| a / b))),
                    Against::Difference => format!("{:+.0} on", median(pairs.map(|(a, b)| a - b))),
                };
                print!("   {margin} {}", name(other));
            }
            println!();
        }
    }
}
