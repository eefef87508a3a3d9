//! The `detour` setting.

use std::str::FromStr;

/// The default, as text for the flags of the server and the simulator.
pub const DEFAULT_DETOUR: &str = "25%";

/// How much longer than the direct way to the origin a miss may travel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Detour {
    /// A share of the origin's delay: 0.25 for 25%.
    Share(f64),
    Unlimited,
}

impl FromStr for Detour {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("unlimited") {
            return Ok(Self::Unlimited);
        }
        // Without the sign, 1 could mean 1% or 100%.
        let number = text.strip_suffix('%').or((text == "0").then_some(text));
        match number.and_then(|number| number.trim().parse::<f64>().ok()) {
            Some(percent) if (0.0..=10_000.0).contains(&percent) => {
                Ok(Self::Share(percent / 100.0))
            }
            _ => Err("expected a percentage from 0% to 10000%, such as 25%, or unlimited"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_detour_is_a_percentage_or_unlimited() {
        assert_eq!(" 50 %".parse(), Ok(Detour::Share(0.5)));
        assert_eq!("0".parse(), Ok(Detour::Share(0.0)));
        assert_eq!("Unlimited".parse(), Ok(Detour::Unlimited));
        for wrong in ["25", "0.25", "-1%", "NaN%", "inf%", "20ms", "%", ""] {
            assert!(wrong.parse::<Detour>().is_err(), "{wrong}");
        }
    }
}
