//! The `m=` and `a=` lines of a session description. No other is looked at, since cameras break the
//! rules for origins, addresses and ports, and nothing here has a use for them.

/// What is said of the whole session, or of one medium.
#[derive(Default)]
pub(super) struct Section<'a> {
    medium: &'a str,
    pub is_encrypted: bool,
    /// Each once, in the order of preference.
    pub payload_types: Vec<u8>,
    attributes: Vec<(&'a str, &'a str)>,
}

/// The session's section and those of its media. `None` if the text has no version or no medium.
pub(super) fn read(text: &str) -> Option<(Section<'_>, Vec<Section<'_>>)> {
    let (mut session, mut medias, mut has_version) = (Section::default(), Vec::new(), false);
    for (kind, value) in text.split(['\r', '\n', '\0']).filter_map(|line| line.split_once('=')) {
        match kind.trim() {
            "v" | "V" => has_version = true,
            "m" | "M" => medias.push(Section::of_medium(value)),
            "a" | "A" => {
                let section = medias.last_mut().unwrap_or(&mut session);
                section.attributes.extend(value.split_once(':'));
            }
            _ => {}
        }
    }
    (has_version && !medias.is_empty()).then_some((session, medias))
}

impl<'a> Section<'a> {
    /// The line gives the medium, a port, the protocol and the payload types.
    fn of_medium(line: &'a str) -> Self {
        let mut words = line.split_whitespace();
        let medium = words.next().unwrap_or_default();
        let is_encrypted = words.nth(1).is_some_and(|word| word.to_uppercase().contains("SAVP"));
        let mut payload_types = Vec::new();
        for number in words.filter_map(|word| word.parse().ok()) {
            if number < 128 && !payload_types.contains(&number) {
                payload_types.push(number);
            }
        }
        Self { medium, is_encrypted, payload_types, attributes: Vec::new() }
    }

    pub fn is(&self, medium: &str) -> bool {
        self.medium.eq_ignore_ascii_case(medium)
    }

    pub fn values(&self, name: &'static str) -> impl Iterator<Item = &'a str> {
        let named = self.attributes.iter().filter(move |it| it.0.trim().eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.trim())
    }

    /// Of attributes that are a number, perhaps with a direction, and what that stands for.
    pub fn numbered(&self, name: &'static str) -> impl Iterator<Item = (u8, &'a str)> {
        self.values(name).filter_map(|value| {
            let (number, rest) = value.split_once(char::is_whitespace)?;
            Some((number.split('/').next()?.parse().ok()?, rest.trim()))
        })
    }

    /// What the attribute says of a payload type.
    pub fn of(&self, name: &'static str, payload_type: u8) -> Option<&'a str> {
        self.numbered(name).find(|value| value.0 == payload_type).map(|value| value.1)
    }
}
