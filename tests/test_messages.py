import copy
import json
import pickle

from ecap_dask.messages import Notice, with_code


def test_a_notice_is_found_by_its_code_and_is_otherwise_text():
    notice = Notice("dropped", "Left out 3 samples.")
    copies = [pickle.loads(pickle.dumps(notice)), copy.deepcopy(notice)]
    assert with_code([*copies, "dropped", Notice("other", "dropped")], "dropped") == [notice, notice]
    assert json.dumps(notice) == '"Left out 3 samples."'
