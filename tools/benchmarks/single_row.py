"""LightGBM's fastest way to predict one row, which its C interface has and its Python package does not offer."""

import ctypes

import lightgbm

from kerbcast.arrays import Doubles
from kerbcast_tools.train.boosting import lightgbm_library

_LIBRARY = lightgbm_library()
_NORMAL_PREDICTION, _FLOAT64, _EVERY_TREE = 0, 1, (0, -1)


class SingleRowPredictor:
    """Everything is set up once. Each call then reads ``row`` as it is at that moment."""

    def __init__(self, model: lightgbm.Booster, row: Doubles) -> None:
        booster, config, self._value = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_double()
        text, rounds = model.model_to_string().encode(), ctypes.c_int()
        settings = (_NORMAL_PREDICTION, *_EVERY_TREE, _FLOAT64, len(row), b"num_threads=1")
        if _LIBRARY.LGBM_BoosterLoadModelFromString(text, ctypes.byref(rounds), ctypes.byref(booster)):
            raise RuntimeError("LightGBM cannot load its own model")
        if _LIBRARY.LGBM_BoosterPredictForMatSingleRowFastInit(booster, *settings, ctypes.byref(config)):
            raise RuntimeError("LightGBM cannot set up a prediction of single rows")
        outputs = ctypes.byref(ctypes.c_int64()), ctypes.byref(self._value)
        self._arguments = config, row.ctypes.data_as(ctypes.c_void_p), *outputs
        self._predict = _LIBRARY.LGBM_BoosterPredictForMatSingleRowFast

    def __call__(self) -> float:
        self._predict(*self._arguments)
        return self._value.value
