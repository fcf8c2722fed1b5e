read:  # options of tsml.read_table, for a file that is ambiguous
  encoding: null
  delimiter: null
  decimal: null
  thousands: null
  header: null
  sheet: null
  missing: null
