first_held_out: 1979
harmonics: 3
leads: [2, 9]
early_end: 1966
readings: 200
