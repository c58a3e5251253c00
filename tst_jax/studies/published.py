"""The test scores in Zerveas et al. (2021), tables 1 and 2: pre-trained, and from scratch."""

PUBLISHED = {
    "AppliancesEnergy": (2.375, 2.228),
    "BeijingPM10Quality": (86.866, 91.344),
    "BeijingPM25Quality": (53.492, 60.357),
    "BenzeneConcentration": (0.494, 0.517),
    "IEEEPPG": (27.806, 25.042),
    "LiveFuelMoistureContent": (43.138, 42.607),
    "EthanolConcentration": (0.326, 0.337),
    "FaceDetection": (0.689, 0.681),
    "Handwriting": (0.359, 0.305),
    "Heartbeat": (0.776, 0.776),
    "InsectWingbeat": (0.687, 0.684),
    "JapaneseVowels": (0.997, 0.994),
    "PEMS-SF": (0.896, 0.919),
    "SelfRegulationSCP1": (0.922, 0.925),
    "SelfRegulationSCP2": (0.604, 0.589),
    "SpokenArabicDigits": (0.998, 0.993),
    "UWaveGestureLibrary": (0.913, 0.903),
}
