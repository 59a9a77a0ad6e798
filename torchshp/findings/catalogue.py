"""The words for every code of a finding, an error or a warning, and the verdict that each supports.

A template names the finding's values. `{runs}` is its runs, `{--input}` is that option or its argument in Python, and
`{count:#run}` is a count of a noun. `finding.py` has the other formats.
"""

from typing import NamedTuple


class Care(NamedTuple):
    """Why an emulator is to be used with care, for a label and for a headline."""

    label: str
    sentence: str


class Entry(NamedTuple):
    statement: str  # After a colon, the remedy continues the sentence.
    remedy: str = ""
    command: str | None = None  # The remedy on the command line, if it differs
    verdict: str = "sound"
    is_about_table: bool = False
    implied_by: str | None = None  # A code beside which it need not be said
    care: Care | None = None  # of one whose verdict is "doubtful"


_ROUGH = Care("rough", "It gives only a rough picture.")
_SMALL_VALUES = Care("small values", "It is poor where the output is small.")
_UNPROVEN = Care("unproven", "New points may be harder than these checks show.")
_ODD_RUNS = Care("odd runs", "It cannot explain some of the runs.")
_JOINT = Care("joint errors", "Its errors are larger together than it expects.")


def _doubt(care: Care, statement: str, remedy: str, command: str | None = None) -> Entry:
    return Entry(statement, remedy, command, "doubtful", care=care)


def _fault(remedy: str, command: str | None = None) -> Entry:
    """For an error or a warning, whose statement stands where it is raised."""
    return Entry("{fault}", remedy, command)


ARGUMENTS = {
    "--input": "inputs",
    "--output": "outputs",
    "--header-line": "header_line",
    **{f"--{name}": name for name in ("ignore", "bounds", "separator", "decimal", "encoding", "sheet", "missing")},
}
"""The argument of `read_runs` for each option of the command."""

_REFIT = "Cross-validate with refits in a number of folds.", "Give --folds 10."
_OUTLIERS = "Check the {runs}, which {are} far from what the runs nearby suggest."
_OVERRIDE = "{--input} overrides this."
_RECALCULATE = "Open the workbook in a spreadsheet, recalculate it and save it."
_SKIPPED = "{source}: skipped {lines:lines}, above the numbers, from {example!r}."
_FROM_FIT = "Give a file from torchshp fit --save."

CATALOGUE = {
    # Validation: the scores
    "accuracy": Entry("On {count} unseen runs its RMSE is {rmse:.3g} and Q² is {q2:.4f}."),
    "accuracy_without_refit": Entry(
        "On its own {count} runs, each left out without a refit, its RMSE is {rmse:.3g} and Q² is {q2:.4f}."
    ),
    "coverage": Entry("Its 95% intervals hold {inside} of them ({share:.0%})."),
    "sources_helped": Entry("Without {source} its RMSE would be {rmse:.3g}, or {factor:.2g} times as large."),
    "sources_did_not_help": Entry("Without {source} its RMSE would be {rmse:.3g}, so they are of little help."),
    "noise_share": Entry("Noise is {noise:.0%} of the variance, and it predicts {explained:.0%} of the rest."),
    "fit_failed": Entry("Its fit failed, or it has no runs to predict.", "Give it more runs.", verdict="untested"),
    "too_few_runs": Entry("Its RMSE is {rmse:.3g}.", "Validate on {fewest} or more, not {count}.", verdict="untested"),
    "relative_accuracy": Entry(
        "The output spans decades, so it is judged by its relative error: that is typically {percent:.3g}%, and Q² of "
        "the logarithms is {q2:.4f}."
    ),
    "low_q2": Entry("", "Add runs.", verdict="inaccurate", implied_by="extreme_runs"),
    "moderate_q2": _doubt(_ROUGH, "", "Add runs."),
    "small_values": _doubt(_SMALL_VALUES, "", "If small values matter, add runs where they occur."),
    "negative_predictions": Entry(
        "It predicts no more than 0 for {count:#run}, though the output is positive:",
        'Fit again with transform="log".',
        "Give --transform log to torchshp fit.",
    ),
    "narrow_intervals": Entry(
        "That is too few to be chance:",
        "Add runs, or try another model.",
        "Add runs, or give --noise to torchshp fit if the simulator is stochastic.",
        "overconfident",
    ),
    "wide_intervals": Entry(
        "Even its 50% intervals hold {share:.0%}:", "Take them as an upper bound.", verdict="cautious"
    ),
    "extreme_runs": _doubt(
        _UNPROVEN,
        "Most of the output's variance comes from two or three runs, so these figures could be far out:",
        "Add runs near the extreme ones.",
    ),
    "large_error": _doubt(
        _ODD_RUNS, "The {runs} is {size:.3g} standard deviations out:", "Check it, and add runs near it."
    ),
    "surprising_run": Entry("The {runs} is {size:.3g} standard deviations out, though its error is modest."),
    "mahalanobis": Entry("The Mahalanobis distance is {distance:.4g}, where {low:.3g} to {high:.3g} is expected."),
    "large_early_pivots": _doubt(
        _JOINT,
        "The excess lies in the early pivots, so the variance is too small, at least in places.",
        "Add these runs and fit again.",
    ),
    "large_late_pivots": _doubt(
        _JOINT,
        "The excess lies in the late pivots, so the output is rougher than the kernel assumes: distrust joint samples.",
        "Add these runs and fit again.",
    ),
    "small_joint_errors": Entry("Taken together, the errors are smaller than it expects.", verdict="cautious"),
    # Validation: fields
    "field_accuracy": Entry("On {count} unseen runs the mean of its points' Q² is {q2:.4f}."),
    "field_accuracy_without_refit": Entry(
        "On its own {count} runs, each left out without a refit, the mean of its points' Q² is {q2:.4f}."
    ),
    "field_coverage": Entry("Its 95% intervals hold {share:.0%} of their values."),
    "field_worst_run": Entry("It does worst on the {runs}."),
    "field_too_few_runs": Entry("", "Validate on {fewest} or more runs that differ, not {count}.", verdict="untested"),
    "field_low_q2": Entry("", "Add runs.", verdict="inaccurate"),
    "field_narrow_intervals": Entry("That is too few to be chance:", "Add runs.", verdict="overconfident"),
    "field_outliers": _doubt(_ODD_RUNS, _OUTLIERS, ""),
    # Validation: the folds and the runs
    "random_folds": Entry("The runs were dealt at random into {count} folds."),
    "grouped_folds": Entry("In {count} folds, runs that {reason} were held out together."),
    "given_groups": Entry("The folds keep the groups that were given together."),
    "given_folds": Entry("The folds are those that were given."),
    "single_folds": Entry("Each run was left out alone."),
    "no_refit": _doubt(_UNPROVEN, "With so few runs, that is optimistic:", *_REFIT),
    "close_neighbours": _doubt(
        _UNPROVEN,
        "Most runs share levels with others or lie close to them, so new points will be harder than this:",
        *_REFIT,
    ),
    "unexplored": _doubt(
        _UNPROVEN,
        "Much of the inputs' range is far from every run, and held-out runs say nothing of it:",
        "Add runs there.",
    ),
    "surer_than_folds": _doubt(
        _UNPROVEN,
        "The folds' intervals are {ratio:.2g} times as wide as its own, so they do not vouch for it:",
        "Check it on new runs.",
    ),
    "unlike_folds": _doubt(
        _UNPROVEN,
        "The folds chose other models, and share only {share:.0%} of its weights, so they do not vouch for it:",
        "Check it on new runs.",
    ),
    "outliers": _doubt(
        _ODD_RUNS,
        _OUTLIERS,
        "To set such runs aside, fit again with outliers=True.",
        "To set such runs aside, give --outliers to torchshp fit.",
    ),
    "outliers_set_aside": Entry("As outliers, it leaves out the {runs}."),
    "derived_input": Entry(
        "{names:quoted} was taken as an input, but the other inputs explain {share:.0%} of its variation, so it may be "
        "an output.",
        "If it is, leave it out of x. If not, declare the inputs with `bounds`.",
        "If it is, give --ignore {names:words}. If not, name the inputs with --input.",
        "doubtful",
        is_about_table=True,
    ),
    "derived_inputs": Entry(
        "{names:quoted} were taken as inputs, but the other inputs explain them, so they may be outputs.",
        "If they are, leave them out of x. If not, declare the inputs with `bounds`.",
        "If they are, give --ignore {names:words}. If not, name the inputs with --input.",
        "doubtful",
        is_about_table=True,
    ),
    "failure_mark": Entry(
        '"{name}" is {cell} in {count:#run}, far from its other values ({where}).',
        "If that marks a failed run, set `mask` to False there, or give it to `missing` in read_runs.",
        "If that marks a failed run, give --missing{cell:argument}.",
        "doubtful",
        is_about_table=True,
    ),
    # Sentences that an earlier release saved
    "remark": Entry("{text}"),
    "table_remark": Entry("{text}", verdict="doubtful", is_about_table=True),
    # Reading a file
    "idle_option": Entry("{flag} has no effect on {source}, since it is for another kind of file."),
    "idle_encoding": Entry("{--encoding} has no effect on {source}, whose byte-order mark shows that it is {marked}."),
    "guessed_encoding": Entry(
        "{source} is not UTF-8, and is read as {guess}: {example!r}.", "If that looks wrong, give {--encoding}."
    ),
    "other_sheets": Entry(
        '{source}: reading the sheet "{name}", and not {others:quoted}.', "{--sheet} chooses another."
    ),
    "unsaved_formulas": Entry(
        "{source}: a formula with no saved value is read as an empty cell ({cells:listed}).", _RECALCULATE
    ),
    "zero_formulas": Entry(
        "{source}: the saved value of every formula is 0, as if none was ever calculated.", _RECALCULATE
    ),
    "pickled_array": Entry('{source}: "{name}" is not read, since it is pickled.', "{advice}"),
    "matlab_object": Entry(
        "{source}: an object such as a table is not read.", "Save it with writetable, or after table2struct."
    ),
    "other_variables": Entry(
        "{source}: reading {names:quoted}, with {count:#row}, and not {others:quoted}.",
        'Give each variable a row for each run, or choose among them as in sheet="X,y".',
        "Give each variable a row for each run, or choose among them as in --sheet X,y.",
    ),
    "touching_headings": Entry(
        "{source}, line {line}: the headings touch, and are cut at the columns' edges: {names:quoted}."
    ),
    "skipped_lines": Entry(_SKIPPED, "{--header-line} names a header there."),
    "skipped_beside_header": Entry(_SKIPPED, "The header is line {header}, and {--header-line} names another."),
    "withdrawn_rows": Entry(
        "{source}, {lines:lines}: a comment says {example!r}. The rows above it are read all the same.",
        "Remove them if they no longer hold.",
    ),
    "skipped_comments": Entry("{source}: skipped comments among the rows ({lines:lines}), from {example!r}."),
    "numeric_header": Entry(
        "{source}: line {line} has names and numbers in order, so it is taken as the header.",
        "If it is a run, give header_line=0.",
        "If it is a run, give --header-line 0.",
    ),
    "extra_row": Entry("{source} has one row too many, so the numbers on line {line} are taken as its header."),
    "skipped_footer": Entry("{source}: skipped {count:#row} of totals or remarks at the end ({lines:lines})."),
    "extreme_row": Entry(
        "{source}: a least or greatest value ({lines:lines}) is read as a run.", "Remove it if it is none."
    ),
    "short_rows": Entry(
        "{source}: too few cells on {lines:lines}. Spaces do not show which is missing, so all count as such."
    ),
    # Choosing the runs and the columns
    "failed_runs": Entry("Left out {count:#failed run}: {lines:lines} of {source}."),
    "failed_output": Entry('Left out {count:#failed run} for "{name}" alone: {lines:lines} of {source}.'),
    "pruned_trials": Entry(
        "{source}, {lines:lines}: a pruned trial stopped early, but is fitted.", "Remove it if its value is not final."
    ),
    "joined_rows": Entry('The rows of the two files are matched by "{name}".'),
    "differing_column": Entry("{fault} An input is taken from that file."),
    "label_columns": Entry("Not an input: {names:quoted}, taken to label the runs.", _OVERRIDE),
    "label_results": Entry("Not an output: {names:quoted}, taken to label the runs.", "{--output} overrides this."),
    "empty_columns": Entry("Not an input: {names:quoted}, with no values."),
    "fixed_columns": Entry("Not an input: {names:quoted}, the same in every run."),
    "absent_columns": Entry("Not an input: {names:quoted}, for which {source} has no column."),
    "unbounded_columns": Entry("Not an input: {names:quoted}, which {source} does not name."),
    "unused_columns": Entry("Not used: {names:quoted}, which neither {--input} nor {--output} names."),
    "idle_counters": Entry(
        "Not an input: {names:quoted}, taken to number the runs, since they show no effect of it on the output.",
        _OVERRIDE,
    ),
    "swept_counter": Entry(
        '"{name}" counts upwards like a run number, but the output depends on it, so it is an input.'
    ),
    "possible_counter": Entry(
        '"{name}" is taken as an input, but it could be a run number.',
        "If it is, give ignore=[{name!r}].",
        'If it is, give --ignore "{name}".',
    ),
    "tied_inputs": Entry(
        "The design ties {names:quoted} to other inputs.",
        "Predict only at combinations that keep the tie, or leave such a column out with {--ignore}.",
    ),
    "category": Entry('"{name}" is text, so it is taken as a category, with the levels {levels:quoted}.'),
    "durations": Entry("Read as durations, in seconds: {names:quoted}."),
    "idle_ignore": Entry("{--ignore} has no effect on {names:quoted}, which {--output} names."),
    "idle_missing": Entry("{--missing} {mark} leaves out no run, since no output has that value."),
    "mark_in_input": Entry(
        '{--missing} is not applied to the input "{name}", where {mark:g} is like its other values.'
    ),
    # Tables of bounds, of points and of test runs
    "guessed_bounds": Entry("{source}: {names:quoted} are taken as the lower and the upper bound."),
    "idle_bounds_column": Entry('{source}: the column "{name}" is not used, since {reason}.'),
    "idle_bounds": Entry(
        "{source}: the bounds of {names:quoted} are not used, since the model has no such numeric input."
    ),
    "idle_distribution_columns": Entry(
        "Not used in {source}: {names:quoted}. The columns that count are {known:listed}."
    ),
    "bounds_of_levels": Entry("{source}, line {line}: the bounds are not used, since the levels give the range."),
    "columns_by_position": Entry("The columns of {source} are taken in order as {names:listed}."),
    "curve_in_column": Entry('The column "{name}" of {source} is taken as one curve, with a row for each point.'),
    "other_columns": Entry("Not an input of the model: {names:quoted} in {source}."),
    "missing_test_outputs": Entry("Left out the missing outputs of {count:#run}: {lines:lines}."),
    "repeated_test_runs": Entry("Left out {count:#run} that the fit or an earlier row already has: {lines:lines}."),
    # Errors in reading tables
    "wrong_encoding": _fault("Name its encoding with {--encoding}."),
    "empty_header": _fault("Correct {--header-line}."),
    "two_headers": _fault(
        "Say which holds the columns' names, as in header_line={line}.",
        "Say which holds the columns' names, as in --header-line {line}.",
    ),
    "no_variable": _fault("Give {--sheet} some of {names:quoted}."),
    "ragged_rows": _fault(
        "Put quotes round any cell or name that holds the separator, or give {--separator} or {--header-line}."
    ),
    "unknown_decimal": _fault('Give decimal="point" or decimal="comma".', "Give --decimal point or --decimal comma."),
    "other_decimal": _fault(
        'Correct it, or give decimal="{mark}" if it groups thousands.{more}',
        "Correct it, or give --decimal {mark} if it groups thousands.{more}",
    ),
    "not_a_number": _fault("Correct it, or give it to {--missing} if it marks a failed run.{more}"),
    "not_a_number_at_top": _fault(
        "Correct it, or give it to `missing` if it marks a failed run. If that line is the header, give "
        "header_line={line}.{more}",
        "Correct it, or give it to --missing if it marks a failed run. If that line is the header, give --header-line "
        "{line}.{more}",
    ),
    "no_output": _fault("Name the output with {--output}. The columns of {source} are {names:quoted}."),
    "no_own_output": _fault("Name one with {--output}."),
    "input_and_output": _fault("Correct {--input} or {--output}."),
    "only_labels": _fault("{names:quoted} seems only to label the runs: name it with {--input} to use it."),
    "unmatched_bounds": _fault("Give each input the same name in both, or name the inputs with {--input}."),
    "text_column": _fault(
        'Leave it out with {--ignore} "{name}", replace its text with numbers, or give it the kind category in '
        "{--bounds}."
    ),
    "similar_levels": _fault("Spell each level in one way, or declare both with the kind category in {--bounds}."),
    # The library's other errors and warnings
    "no_model_file": _fault("Give the path that was passed to `save`.", _FROM_FIT),
    "not_a_model_file": _fault("Give a file made by `save`.", _FROM_FIT),
    "unsaved_option": _fault("Pass the same one again: {call}.", "The command cannot open it. In Python, use {call}."),
    "not_finite": _fault(
        "Correct that {what}, or leave it out by setting `mask` to False there.",
        "Correct that {what}, or remove its row.",
    ),
    "too_large": _fault("Use fewer, or a number of `neighbours`.", "Give fewer runs."),
    "varying_noise_at_limit": Entry(
        "",
        'noise="varying" takes neither `grad` nor runs at a limit. Leave that out, or use "estimate".',
        "--noise varying takes no runs at a limit. Leave out --limits, or give --noise estimate.",
    ),
    "scarce_output": _fault(
        "If they are outputs of one simulator, related=True lets the one borrow from the other.",
        "With --related, the one can borrow from the other.",
    ),
    "replicates_disagree": Entry(
        "Replicates disagree, and the model has no noise.",
        'For a stochastic simulator, fit again with noise="varying".',
        "For a stochastic simulator, give --noise varying to torchshp fit.",
    ),
    "unusable_member": _fault(
        "`model.usable` marks the others, which are not affected. Give it more distinct runs than the trend has terms, "
        "or leave it out.",
        "Give it more distinct runs than the trend has terms, or leave it out.",
    ),
    "failed_member": _fault(
        "Check the kernel, the trend and any parameter set by hand. `report.status` marks the members; the others are "
        "not affected.",
        "Look for extreme values among its runs.",
    ),
    "unfinished_search": _fault(
        "Call fit(warm_start=True) to go on from there.", "Check the verdict, or give another --seed."
    ),
    "small_fold": Entry(
        "A fold leaves too little to fit:",
        "Use more folds, or more runs. {fault}",
        "Give a greater --folds, or --quick. {fault}",
    ),
    "seen_runs": _fault("Give new ones, or use `cross_validate`.", "Give new ones, or leave out --test."),
    "batch_of_fields": _fault(
        "Leave out `test`, and the report uses cross-validation.",
        "Leave out --test, and the report uses cross-validation.",
    ),
    "no_candidates": _fault(
        "Give more candidates, or ask for fewer points.", "Give more --candidates, or a smaller -n."
    ),
    "filler_input": _fault(
        "If that level lacks the input, declare it with `when=` in a Space.",
        "If that level lacks the input, say so in the column `when` of the --bounds.",
    ),
    "infeasible": _fault(
        "`x` is the point that breaks them least: see `feasibility`. Loosen a limit, lower `confidence` or add runs.",
        "The point given breaks them least. Loosen a --constraint, or add runs.",
    ),
}
