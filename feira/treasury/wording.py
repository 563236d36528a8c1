"""The books' short names for doubts and corrections, as people are told them."""

from feira.web.language import Language


def doubts(lang: Language) -> dict[str, tuple[str, str]]:
    """By kind: what is the matter, and what the treasurer can do."""
    _ = lang.text
    correct, ask = _("Take the utility's readings."), _("Ask the member to run feira doctor.")
    anew = _("Take the utility's readings, then reprice with --local-price.")
    talk = _("Talk to the member. No amount needs mending.")
    return {
        "missing": (_("No reading"), correct),
        "file missing": (
            _("The utility's readings have not come yet"),
            _("Get the utility's file, and run feira ledger import."),
        ),
        "main meter silent": (
            _("The main meter was not read, so nothing was shared"),
            _("Check its node, or take the utility's readings."),
        ),
        "main meter billed as a member": (
            _("The main meter was settled as a home, under another scheme"),
            _("Give it a last day with the scheme's, so that later slots are settled without it."),
        ),
        "estimated": (_("Estimated, so billed at the utility's tariff"), correct),
        "implausible": (_("More than the connection can carry, so left out"), correct),
        "node disagrees with the utility": (_("The node's readings were not the utility's"), anew),
        "reading withdrawn": (_("Its node changed a reading that the price was made on"), anew),
        "charged after leaving": (
            _("Charged an adjustment after its last day"),
            _("If that was not meant, enter its opposite."),
        ),
        "price out of line": (
            _("The tariff is far from the usual"),
            _("If it was mistyped, mend it and reprice."),
        ),
        "ledger restored": (
            _("The ledger was restored from a backup"),
            _("Enter again what was closed, corrected or paid after that backup."),
        ),
        "meter belies its word": (_("What it told the market was not what its meter showed"), talk),
        "wrong clock": (_("The node's clock was wrong"), ask),
        "reading from before joining": (_("Refused: readings from before joining"), ask),
        "reading from after leaving": (_("Refused: readings from after leaving"), _("Check the last day.")),
        "reading too old": (_("Refused: readings more than 400 days old"), ask),
        "revision refused": (_("Refused: changes to settled readings"), correct),
        "too many revisions": (_("Held up: too many changes to settled readings"), correct),
        "trade refused": (_("Refused: a trade that was late or impossible"), talk),
    }


def causes(lang: Language) -> dict[str, str]:
    _ = lang.text
    return {
        "own reading": _("Your node's reading came late, or changed"),
        "utility's reading": _("The utility's reading of your meter"),
        "neighbour's reading": _("A neighbour's reading came late, or changed"),
        "repriced": _("The tariff was corrected"),
        "remetered": _("The local price was made anew, from corrected readings"),
        "membership": _("A member's last day was corrected"),
        "split": _("The grid operator's figures for the energy that was shared"),
        "main meter's reading": _("The main meter's reading came late, or changed"),
        "losses": _("Your share of losses and common load changed"),
        "peak": _("Your share of the month's peak charge changed"),
    }
