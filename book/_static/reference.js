// Old anchors
