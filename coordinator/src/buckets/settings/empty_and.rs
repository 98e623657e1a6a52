//! Disabling the lifecycle rules with an empty `And`, which release 2 accepted and applied to the whole bucket.
//!
//! Such a rule's `ExpiryRule` is the same as that of an empty `Filter`, so only the document tells them apart. The
//! gateway wrote that in one fixed form, without white space and with every `<` of a value escaped.

use std::mem;

use regrow_proto::v1::Setting;

const EMPTY_ANDS: [&str; 2] = ["<And></And>", "<And><Prefix></Prefix></And>"];
const ENABLED: &str = "<Status>Enabled</Status>";
const DISABLED: &str = "<Status>Disabled</Status>";

/// Takes those rules out of a lifecycle, and shows them as disabled in its document. Returns their ids.
pub(super) fn disable(lifecycle: &mut Setting) -> Vec<String> {
    // There is one for each enabled rule of the document, in the same order.
    let mut rules = mem::take(&mut lifecycle.rules).into_iter();
    let mut disabled = Vec::new();
    for text in mem::take(&mut lifecycle.document).split_inclusive("</Rule>") {
        let rule = if text.contains(ENABLED) { rules.next() } else { None };
        if EMPTY_ANDS.iter().any(|empty| text.contains(empty)) {
            disabled.extend(rule.map(|rule| rule.id));
            lifecycle.document += &text.replace(ENABLED, DISABLED);
        } else {
            lifecycle.rules.extend(rule);
            lifecycle.document += text;
        }
    }
    lifecycle.rules.extend(rules);
    disabled
}

#[cfg(test)]
mod tests {
    use regrow_proto::v1::ExpiryRule;

    use super::*;

    /// Each rule is its filter and its status, and has its position for an id.
    fn lifecycle(rules: &[(&str, &str)]) -> Setting {
        let mut setting = Setting::default();
        for (id, &(filter, status)) in rules.iter().enumerate() {
            setting.document += &format!("<Rule><Filter>{filter}</Filter><ID>{id}</ID>{status}</Rule>");
            setting.rules.extend((status == ENABLED).then(|| ExpiryRule { id: id.to_string(), ..Default::default() }));
        }
        setting
    }

    #[test]
    fn only_an_and_that_tests_nothing_is_disabled() {
        let with_empty_ands = |status| {
            lifecycle(&[
                ("<And></And>", DISABLED),
                ("", ENABLED),
                ("<And></And>", status),
                ("<Prefix></Prefix>", ENABLED),
                ("<And><Prefix></Prefix></And>", status),
                ("<And><Prefix>logs/</Prefix></And>", ENABLED),
                ("<Prefix>&lt;And&gt;&lt;/And&gt;</Prefix>", ENABLED),
            ])
        };
        let mut stored = with_empty_ands(ENABLED);
        assert_eq!(disable(&mut stored), ["2", "4"]);
        assert_eq!(stored, with_empty_ands(DISABLED));
    }
}
