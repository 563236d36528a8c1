"""Page parts that know no feature: charts, the templates' base, language and the gate."""
